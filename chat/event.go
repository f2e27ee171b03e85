package chat

import (
	"github.com/stepnet/stepnet/internal/fifo"
	"github.com/stepnet/stepnet/transport"
)

// Event is a [*Said], a [*View] or a [*Stopped]. They are pointers so that a
// message costs no allocation of its own, and they belong to the caller.
type Event interface{ event() }

// Said is a message, in the group's order.
type Said struct {
	// From is the sender's nickname.
	From string
	// Data shares an allocation with the rest of its batch, up to 32 KiB. Copy it
	// to keep a few messages out of many.
	Data []byte
	// Own tells that this node said it.
	Own bool
}

// View is a change of members or of leader. It is a member's first event, and
// every message belongs to the view before it.
type View struct {
	// ID is the same for every member, and for no other view.
	ID uint64
	// Leader is the nickname of the member that orders the messages.
	Leader string
	// Members are in order of nickname.
	Members []Member
	// Joined and Left compare Members with this node's previous view. A member
	// that restarted is in both.
	Joined, Left []Member
	// Missed tells that two groups have merged: those who joined may have
	// delivered messages that this node never will, and the other way round.
	Missed bool
}

// Member is one participant.
type Member struct {
	Nickname string
	// Addr is where the others reach it. The founder's is empty until someone
	// joins.
	Addr transport.Addr
}

// Stopped is the last event.
type Stopped struct {
	// Err is nil after [Node.Leave]. Otherwise it matches [ErrJoinFailed] or
	// [ErrNicknameTaken].
	Err error
}

func (*Said) event()    {}
func (*View) event()    {}
func (*Stopped) event() {}

// NextEvent removes and returns the oldest event. A member must read its events:
// the group waits for one that falls behind, and after Config.Patience goes on
// without it.
func (n *Node) NextEvent() (Event, bool) {
	wasBusy := n.busy()
	event, ok := n.inbox.next()
	if wasBusy && !n.busy() {
		n.due, n.owesAck = true, true
	}
	return event, ok
}

// busy reports whether the application's backlog is full. One that is leaving
// may have stopped reading for good, and must not hold up its own last messages.
func (n *Node) busy() bool { return n.inbox.bytes >= n.cfg.BacklogBytes && !n.leaving }

// maxOpened is how many messages are unpacked at a time. An event is many times
// the size of a short message, and the limits count only the latter.
const maxOpened = 1024

// inbox holds what the application has yet to read, with batches still packed.
type inbox struct {
	queue fifo.Queue[delivery]
	// The rest of the batch being read is in opened and then in packed.
	opened []Said
	packed delivery
	left   int // messages in packed
	unused []Said
	bytes  int
	read   uint64
}

// delivery is an event or, if that is nil, a batch.
type delivery struct {
	event Event
	from  string
	own   bool
	batch []byte
	cost  int
}

func (in *inbox) push(d delivery) {
	in.queue.Push(d)
	in.bytes += d.cost
}

func (in *inbox) next() (Event, bool) {
	if len(in.opened) == 0 {
		if in.left == 0 {
			d, ok := in.queue.Pop()
			if !ok {
				return nil, false
			}
			if in.bytes -= d.cost; d.event != nil {
				in.read++
				return d.event, true
			}
			in.packed, in.left = d, countBatch(d.batch)
		}
		in.open()
	}
	said := &in.opened[0]
	in.opened = in.opened[1:]
	in.read++
	return said, true
}

// open unpacks messages. A short batch shares an array of events with the next few.
func (in *inbox) open() {
	d, count := in.packed, min(in.left, maxOpened)
	if count > len(in.unused) {
		in.unused = make([]Said, max(count, 8))
	}
	in.opened, in.unused = in.unused[:count], in.unused[count:]
	for i := range in.opened {
		said := &in.opened[i]
		said.From, said.Own = d.from, d.own
		said.Data, d.batch, _ = splitBatch(d.batch)
	}
	in.packed.batch, in.left = d.batch, in.left-count
}
