package suthsung

import (
	"errors"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/channel"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport"
)

var (
	errNoAnswer   = fmt.Errorf("%w: no answer in time", transport.ErrUnreachable)
	errTurnedAway = errors.New("the device there does not have this room open")
	errOutOfPlace = errors.New("a message out of place")
)

// Peer is another device in a room.
type Peer struct {
	User UserID
	// Name is empty if nothing has told it yet.
	Name    string
	Session uint32
	// Addr is where it is connected, or is called first.
	Addr transport.Addr
	// Connected means that a channel to it is open.
	Connected bool
}

// peer is one room's channel on one link.
type peer struct {
	node    *Node
	room    *room
	addr    transport.Addr
	channel *channel.Channel
	since   transport.Time
	gone    bool

	access
	sync  syncState
	swarm swarmState
}

func (r *room) addPeer(addr transport.Addr, c *channel.Channel) *peer {
	p := &peer{node: r.node, room: r, addr: addr, channel: c, since: r.node.now.Mono}
	p.sync.nextAt = transport.Never
	r.peers, r.byAddr[addr] = append(slices.Clip(r.peers), p), p
	return p
}

// dial returns the channel to addr, which it begins if there is none. It returns
// nil if it cannot.
func (r *room) dial(addr transport.Addr) *peer {
	if p := r.byAddr[addr]; p != nil || len(r.peers) >= r.node.cfg.MaxChannels {
		return p
	}
	c, hello, err := channel.Dial(r.id, r.node.cfg.Rand)
	if err != nil {
		return nil
	}
	p := r.addPeer(addr, c)
	p.sendFrame(channel.Hello, hello)
	return p
}

func (r *room) onFrame(from transport.Addr, frame *channel.Frame) {
	p := r.byAddr[from]
	var err error
	switch {
	case frame.Kind == channel.Hello:
		r.onHello(from, frame.Data)
	case p == nil || (frame.Kind == channel.Welcome) == p.channel.Established() && frame.Kind != channel.Close:
		r.node.dropped++ // left over from an earlier channel on this link
	case frame.Kind == channel.Close && p.channel.Established():
		p.forget(transport.ErrLinkClosed)
		p.releaseLink()
	case frame.Kind == channel.Close:
		p.forget(errTurnedAway)
		p.releaseLink()
	case frame.Kind == channel.Welcome:
		if err = p.channel.Finish(frame.Data); err == nil {
			p.introduce()
		}
	default:
		err = p.onSealed(frame)
	}
	if err != nil {
		r.node.dropped++
		p.drop(err)
	}
	r.node.wakeBy(transport.Due)
}

func (r *room) onHello(from transport.Addr, hello []byte) {
	old := r.byAddr[from]
	if old != nil && old.channel.Prevails(hello) {
		return // both ends dialled, and the other gives way
	}
	c, welcome, err := channel.Accept(r.id, r.node.cfg.Rand, hello)
	if err != nil || (old == nil && (r.isNew() || len(r.peers) >= r.node.cfg.MaxChannels)) {
		r.node.turnAway(from, r.tag)
		return
	}
	var waiting []syncWait
	if old != nil {
		waiting = old.sync.takeWaiting()
		old.forget(transport.ErrLinkReset)
	}
	p := r.addPeer(from, c)
	p.sync.waiting = waiting
	p.sendFrame(channel.Welcome, welcome)
	p.introduce()
}

func (p *peer) onSealed(frame *channel.Frame) error {
	if !p.admitted {
		if p.charge(len(frame.Data)); p.gone {
			return nil
		}
	}
	data, err := p.channel.Open(frame.Data, frame.Kind == channel.Fragment)
	if err != nil || frame.Kind == channel.Fragment {
		return err
	}
	m, err := message.Decode(data)
	switch {
	case err != nil:
		return err
	case m.Kind <= message.Refuse:
		return p.onAccess(&m)
	case !p.open:
		return errOutOfPlace
	case m.Kind == message.Addresses:
		p.onAddresses(m.Contacts)
	case m.Kind <= message.SyncMore:
		return p.onSync(&m)
	case m.Kind <= message.PieceHave:
		return p.onSwarm(&m)
	default:
		p.node.dropped++
	}
	return nil
}

func (p *peer) tick() {
	switch {
	case p.gone:
	case p.open:
		p.tickSync()
		p.tickSwarm()
	case p.node.passed(p.since.Add(p.node.cfg.Timeout)):
		p.drop(errNoAnswer)
	}
}

// drop ends the channel, and tells the other end.
func (p *peer) drop(cause error) {
	if !p.gone {
		p.sendFrame(channel.Close, nil)
		p.forget(cause)
		p.releaseLink()
	}
}

func (p *peer) releaseLink() {
	if !p.node.inUse(p.addr) {
		p.node.outbox.closes = append(p.node.outbox.closes, transport.Link{Peer: p.addr})
	}
}

// forget cleans up after a channel that has ended.
func (p *peer) forget(cause error) {
	r := p.room
	p.gone = true
	r.peers = slices.DeleteFunc(slices.Clone(r.peers), func(o *peer) bool { return o == p })
	delete(r.byAddr, p.addr)
	if p.open {
		p.open = false
		r.book.lost(p)
		p.returnRequests()
		p.node.notify(Disconnected{RoomID(r.id), p.view(), cause})
	}
	for _, w := range p.sync.takeWaiting() {
		w.call.end(fmt.Errorf("%s: %w", p.place(), cause))
	}
}

func (p *peer) view() Peer {
	return Peer{UserID(p.device.User), p.name, p.device.Session, p.addr, p.open}
}

// place names the other end for an error. A channel id would mean nothing.
func (p *peer) place() string {
	if p.node.cfg.PeerJS {
		return "a member's device"
	}
	return string(p.addr)
}
