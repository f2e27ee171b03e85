// Package digest hashes the elements of a replicated value. The sum of their hashes does not
// depend on the order in which they came, and a value can keep it up to date as it changes.
// It shows accidents, and is no defence against an attacker.
//
// Replicas of different releases compare these sums, so the hash must never change.
package digest

// Hash is the state of 64-bit FNV-1a, taken over bytes and whole numbers.
type Hash uint64

const (
	// Empty is the hash of nothing.
	Empty Hash = 14695981039346656037
	prime Hash = 1099511628211
)

// Text adds a string with its length, so that "a", "bc" differs from "ab", "c".
func (h Hash) Text(s string) Hash { return add(h, s) }

// Bytes is Text for bytes.
func (h Hash) Bytes(b []byte) Hash { return add(h, b) }

func add[S string | []byte](h Hash, s S) Hash {
	for i := range len(s) {
		h = (h ^ Hash(s[i])) * prime
	}
	return h.Uint(uint64(len(s)))
}

// Uint adds a number.
func (h Hash) Uint(v uint64) Hash { return Hash((h ^ Hash(v)).Sum()) * prime }

// Sum ends with SplitMix64's finaliser. Without it, similar elements would have similar
// hashes, and their differences could cancel out in a sum.
func (h Hash) Sum() uint64 {
	h = (h ^ h>>30) * 0xbf58476d1ce4e5b9
	h = (h ^ h>>27) * 0x94d049bb133111eb
	return uint64(h ^ h>>31)
}
