package gossip

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/transport"
)

// MemberID names a member of a cluster. It outlasts restarts and changes of address.
// Replica I of a fixed list has the id I+1, and any other has a random one.
type MemberID uint64

func listedID(index int) MemberID { return MemberID(index + 1) }

func newMemberID(rand transport.Rand) MemberID { return MemberID(max(rand.Uint64(), MaxReplicas+1)) }

func (id MemberID) isListed() bool { return id <= MaxReplicas }

// maxNameBytes is room for a host name and a port.
const maxNameBytes = 300

// member is an entry of the roster. Two entries for one id merge field by field, so
// changes may arrive in any order, and more than once.
type member struct {
	id MemberID
	// name is what the member advertises. The one with more renames wins.
	name    string
	renames uint64
	// leaves grows by one when the member is asked to leave, and by one more if that is
	// taken back. So it is odd while the member is leaving.
	leaves uint64
	// retired is final.
	retired bool
}

func (m member) isLeaving() bool { return m.leaves%2 == 1 }

func (m member) merge(other member) member {
	if cmp.Or(cmp.Compare(other.renames, m.renames), cmp.Compare(other.name, m.name)) > 0 {
		m.name = other.name
		m.renames = other.renames
	}
	m.leaves = max(m.leaves, other.leaves)
	return m
}

// roster says who belongs to the cluster. It is the result of the fixed list, if there
// is one, and of the log's records about members. It has no addresses, since those
// depend on where the reader is.
type roster struct {
	// live and retired are sorted by id.
	live    []member
	retired []MemberID
}

func (r *roster) search(id MemberID) (int, bool) {
	return slices.BinarySearchFunc(r.live, id, func(m member, id MemberID) int { return cmp.Compare(m.id, id) })
}

// find returns the entry of a member that is not retired.
func (r *roster) find(id MemberID) (member, bool) {
	if i, ok := r.search(id); ok {
		return r.live[i], true
	}
	return member{}, false
}

func (r *roster) isRetired(id MemberID) bool {
	_, ok := slices.BinarySearch(r.retired, id)
	return ok
}

func (r *roster) isLeaving(id MemberID) bool {
	m, _ := r.find(id)
	return m.isLeaving()
}

// staying counts the members that are not leaving, and returns the least of their ids.
func (r *roster) staying() (count int, least MemberID) {
	for _, m := range r.live {
		if !m.isLeaving() {
			count++
			least = cmp.Or(least, m.id)
		}
	}
	return count, least
}

func (r *roster) merge(m member) {
	at, retired := slices.BinarySearch(r.retired, m.id)
	i, live := r.search(m.id)
	switch {
	case retired:
	case m.retired:
		r.retired = slices.Insert(r.retired, at, m.id)
		if live {
			r.live = slices.Delete(r.live, i, i+1)
		}
	case live:
		r.live[i] = r.live[i].merge(m)
	default:
		r.live = slices.Insert(r.live, i, m)
	}
}

// digest is equal where the same members are live and the same are retired.
func (r *roster) digest() (sum uint64) {
	for _, m := range r.live {
		sum += mix(uint64(m.id), 1)
	}
	for _, id := range r.retired {
		sum += mix(uint64(id), 2)
	}
	return sum
}

// mix hashes two numbers, so that a sum of such hashes can stand for a set of pairs.
func mix(a, b uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15
	for _, n := range [...]uint64{0, b, 0} {
		a = (a + n) * odd
		a ^= a >> 31
	}
	return a
}

func appendMember(dst []byte, f wire.Field, m member) []byte {
	dst, start := wire.Begin(dst, f)
	dst = wire.AppendFixed64(dst, 1, uint64(m.id))
	dst = wire.AppendString(dst, 2, m.name)
	dst = wire.AppendUint(dst, 3, m.renames)
	dst = wire.AppendUint(dst, 4, m.leaves)
	dst = wire.AppendBool(dst, 5, m.retired)
	return wire.End(dst, start)
}

func readMember(outer *wire.Reader) (m member) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			m.id = MemberID(r.Fixed64())
		case 2:
			m.name = r.Text()
		case 3:
			m.renames = r.UintMax(maxCounter)
		case 4:
			m.leaves = r.UintMax(maxCounter)
		case 5:
			m.retired = r.Bool()
		}
	}
	if m.id == 0 || len(m.name) > maxNameBytes {
		r.Fail(fmt.Errorf("%w: a member has no id, or too long a name", wire.ErrMalformed))
	}
	outer.Fail(r.Err())
	return m
}
