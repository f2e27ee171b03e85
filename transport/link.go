package transport

import (
	"errors"
	"fmt"
)

// LinkInfo describes what lies beneath a machine.
type LinkInfo struct {
	// MaxPayload is the largest message, in bytes, after the overhead of every
	// layer below.
	MaxPayload int
	// Overhead is what the layers below add to each datagram, for a machine that
	// sizes its packets to fit a path.
	Overhead int
	// Reliable means that a link delivers a prefix of what was sent on it, once
	// and in order, and that any loss is followed by a LinkDown at the sender.
	// Unless Connected, the receiver may hear no notice, and the last message of
	// an ended link may come after those of the next. Without Reliable, packets
	// may be lost, repeated and reordered without notice.
	Reliable bool
	// Connected means that links are connections: both ends hear LinkUp before
	// the first message and LinkDown after the last, also when the other end
	// dies while the link is idle. It implies Reliable.
	Connected bool
}

// Require returns an error that names what info lacks of need.
func (info LinkInfo) Require(need LinkInfo) error {
	switch {
	case need.Connected && !info.Connected:
		return errors.New("needs connections, such as TCP's")
	case need.Reliable && !info.Reliable:
		return errors.New("needs reliable links: run it on rmp or TCP")
	case info.MaxPayload < need.MaxPayload:
		return fmt.Errorf("needs messages of %d bytes, but links carry at most %d", need.MaxPayload, info.MaxPayload)
	}
	return nil
}

// LinkID tells one link from another. It is never zero, and a later link to a
// peer has a larger id than an earlier one.
type LinkID uint64

// Link names one link to a peer.
type Link struct {
	Peer Addr
	ID   LinkID
}

// LinkChange is what happened to a link.
type LinkChange uint8

// A machine has at most one link to a peer. The link begins when either end
// sends, and ends with exactly one LinkDown, which comes without a LinkUp if the
// peer was never reached. Whatever the machine sent before it heard LinkDown
// belongs to that link and may be lost; what it sends afterwards opens the next.
const (
	// LinkUp means that the peer has been reached.
	LinkUp LinkChange = iota + 1
	// LinkDown means that the link has ended. It also ends LinkFull.
	LinkDown
	// LinkFull asks the machine to hold back bulk data. Nothing was lost, and
	// small messages still fit; only far beyond this mark does a link fail.
	LinkFull
	// LinkReady means that a full link has room again.
	LinkReady
)

func (c LinkChange) String() string {
	switch c {
	case LinkUp:
		return "up"
	case LinkDown:
		return "down"
	case LinkFull:
		return "full"
	case LinkReady:
		return "ready"
	}
	return fmt.Sprintf("LinkChange(%d)", uint8(c))
}

// LinkNotice reports a change of one link.
type LinkNotice struct {
	Link
	Change LinkChange
	// Err is the cause of a LinkDown.
	Err error
}

// Causes of a LinkDown, for errors.Is.
var (
	// ErrLinkClosed means that one end closed the link on purpose.
	ErrLinkClosed = errors.New("link closed")
	// ErrLinkReset means that the link broke or the peer restarted.
	ErrLinkReset = errors.New("link reset")
	// ErrUnreachable means that the peer refused, or did not answer in time.
	ErrUnreachable = errors.New("peer unreachable")
	// ErrOverflow means that the machine kept sending far beyond LinkFull.
	ErrOverflow = errors.New("link overflowed")
)

// Attacher is a machine that needs to know what it runs on.
type Attacher interface {
	// Attach is called once, before any input. An error refuses the stack.
	Attach(info LinkInfo) error
}

// LinkWatcher is a machine that hears about its links. Plain datagrams have no
// links and bring no notices.
type LinkWatcher interface {
	// LinkChanged is like a command: to send, the machine makes itself due.
	LinkChanged(now Now, notice LinkNotice)
}

// LinkCloser is a machine that ends links.
type LinkCloser interface {
	// LinkCloses drains the links to close. What was sent before is still
	// delivered if it can be. A LinkDown follows, and messages sent until then
	// are discarded. An ID of zero means the current link; an old ID is ignored.
	LinkCloses() []Link
}

// Pauser is a machine whose application can fall behind.
type Pauser interface {
	// Paused reports that the machine wants no Step now. Input waits below it,
	// and senders are slowed in turn; timers, and a lower layer's
	// acknowledgements, go on. Notices may wait too.
	Paused() bool
}

// Links is a machine's record of its links. The zero value is ready.
type Links struct {
	state  map[Addr]linkState
	closes []Link
}

type linkState struct {
	id       LinkID
	up, full bool
}

// Update records a notice. It reports false for one about a replaced link.
func (l *Links) Update(n LinkNotice) bool {
	s := l.state[n.Peer]
	if n.ID < s.id {
		return false
	}
	if n.ID > s.id {
		s = linkState{id: n.ID}
	}
	switch n.Change {
	case LinkDown:
		delete(l.state, n.Peer)
		return true
	case LinkUp:
		s.up = true
	case LinkFull, LinkReady:
		s.full = n.Change == LinkFull
	}
	if l.state == nil {
		l.state = make(map[Addr]linkState)
	}
	l.state[n.Peer] = s
	return true
}

// Up reports whether there is a link to peer.
func (l *Links) Up(peer Addr) bool { return l.state[peer].up }

// Full reports whether bulk data for peer should wait.
func (l *Links) Full(peer Addr) bool { return l.state[peer].full }

// Close queues the closing of the current link to peer.
func (l *Links) Close(peer Addr) {
	l.closes = append(l.closes, Link{Peer: peer, ID: l.state[peer].id})
}

// LinkCloses drains what Close queued, as [LinkCloser] asks.
func (l *Links) LinkCloses() []Link {
	closes := l.closes
	l.closes = l.closes[:0]
	return closes
}
