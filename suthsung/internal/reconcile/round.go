package reconcile

import (
	"errors"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/suthsung/internal/sumtree"
)

// maxDoubts is far more than honest answers lead to, since a round goes deep
// before it goes wide.
const maxDoubts = 16 * message.MaxRanges

// Round is one pass over two logs, at the end that asks. It has one question out
// at a time.
type Round struct {
	log *sumtree.Tree
	// doubts is a stack, the earliest range on top. A count of zero asks for the
	// entries, any other for a split.
	doubts []message.Range
	// gifts are ranges in which the other end has at most the entry named by Sum.
	gifts   []message.Range
	waiting bool
}

// Begin starts a round and returns its SYNC_REQUEST.
func Begin(log *sumtree.Tree) (*Round, message.Message) {
	request := message.Message{Kind: message.SyncRequest, Log: log.Total()}
	if latest := log.At(request.Log.Count - 1); latest != nil {
		request.Latest = latest.Key
	}
	return &Round{log: log, waiting: true}, request
}

// Waiting reports whether a question is unanswered.
func (r *Round) Waiting() bool { return r.waiting }

// Done reports whether the round has nothing left to ask, send or wait for.
func (r *Round) Done() bool { return !r.waiting && len(r.doubts)+len(r.gifts) == 0 }

// Take studies an answer, whose entries the caller has merged into the log.
func (r *Round) Take(answer *message.Message) error {
	if !r.waiting || len(r.doubts) > maxDoubts {
		return errors.New("a sync answer that was not asked for")
	}
	r.waiting = false
	top := len(r.doubts)
	for _, theirs := range answer.Ranges {
		r.compare(theirs)
	}
	slices.Reverse(r.doubts[top:])
	return nil
}

func (r *Round) compare(theirs message.Range) {
	ours := summary(r.log, theirs)
	doubt := message.Range{After: theirs.After, Through: theirs.Through}
	switch {
	case ours == theirs.Summary:
	case ours.Count == 0:
		r.doubts = append(r.doubts, doubt)
	case theirs.Count > 1:
		doubt.Count = ours.Count
		r.doubts = append(r.doubts, doubt)
	default:
		// The checksum of a single entry is its hash, and a part ends at its stamp.
		r.gifts = append(r.gifts, theirs)
		only := entry.Key{Stamp: theirs.Through.Stamp, Hash: theirs.Sum}
		if theirs.Count == 0 || r.log.Has(only) {
			return
		}
		// Ask from its stamp on, or the answer would bring the gifts back.
		if start := entry.LastKey(only.Stamp - 1); start.Compare(&doubt.After) > 0 && only.Stamp > 0 {
			doubt.After = start
		}
		r.doubts = append(r.doubts, doubt)
	}
}

// Next returns the next message to send, if there is one now.
func (r *Round) Next(pageBytes int) (message.Message, bool) {
	p := page{room: pageBytes}
	for len(r.gifts) > 0 && p.fill(r.log, &r.gifts[0], r.gifts[0].Sum) {
		r.gifts = r.gifts[1:]
	}
	if len(p.entries) > 0 {
		return message.Message{Kind: message.Push, Entries: p.entries}, true
	}
	if r.waiting || len(r.doubts) == 0 {
		return message.Message{}, false
	}
	rest := max(len(r.doubts)-maxAsked, 0)
	asked := slices.Clone(r.doubts[rest:])
	slices.Reverse(asked)
	r.doubts, r.waiting = r.doubts[:rest], true
	return message.Message{Kind: message.SyncMore, Ranges: asked}, true
}
