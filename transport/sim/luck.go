package sim

import (
	"math/bits"
	"time"
)

// luck is SplitMix64. It uses integers only and is defined here, so that a seed
// means the same on every platform and Go release.
type luck uint64

// Streams of luck, which keep one use of a seed independent of the others.
const (
	luckPlan = iota + 1
	luckLink
	luckBurst
	luckNode
	luckMachine
	luckWorkload
)

func newLuck(seed uint64, path ...int) luck {
	for _, step := range path {
		seed = mix(seed, uint64(step))
	}
	return luck(seed)
}

func mix(a, b uint64) uint64 {
	l := luck(bits.RotateLeft64(a, 23) ^ b*0xd1342543de82ef95)
	return l.next()
}

func (l *luck) next() uint64 {
	*l += 0x9e3779b97f4a7c15
	z := uint64(*l)
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

func (l *luck) below(n uint64) uint64 {
	hi, _ := bits.Mul64(l.next(), n)
	return hi
}

func (l *luck) intN(n int) int { return int(l.below(uint64(max(n, 1)))) }

func (l *luck) upTo(d time.Duration) time.Duration { return time.Duration(l.below(uint64(d) + 1)) }

// scaled draws up to d, with each of the top few powers of two equally likely.
func (l *luck) scaled(d time.Duration, powers int) time.Duration {
	d >>= l.intN(powers)
	return d/2 + l.upTo(d/2)
}

func (l *luck) chance(p float64) bool { return l.next()>>32 < uint64(p*(1<<32)) }

func pick[T any](l *luck, from ...T) T { return from[l.intN(len(from))] }

func (l *luck) jitter(n *Network) time.Duration {
	if n.Jitter == 0 {
		return 0
	}
	d := l.upTo(n.Jitter)
	switch n.Spread {
	case Exponential:
		return d + n.Jitter*time.Duration(min(7, bits.LeadingZeros64(l.next())))
	case LongTail:
		if l.intN(32) == 0 {
			return 16 * d
		}
	case Uniform:
	}
	return d
}
