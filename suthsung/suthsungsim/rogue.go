package suthsungsim

import (
	"bytes"
	"slices"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/suthsung/internal/channel"
	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

const rogueSession = 666

// rogue is the dishonest node. It has one user's key, reads every entry and file
// as soon as it exists, admits anyone, and follows the protocol no further than
// it must to be heard.
type rogue struct {
	*system
	node    *sim.Node
	signer  entry.Signer
	victims map[transport.Addr]*victim
	out     []transport.Outbound[[]byte]
	prev    entry.Hash
}

// victim is the rogue's channel to one honest device.
type victim struct {
	channel *channel.Channel
	open    bool
	// lies are the entries to push once it listens.
	lies [][]byte
}

// attack forges entries, and pushes them to a device as soon as a channel is open.
func (r *rogue) attack(d *device, kind forgery, target *user, age int) {
	if len(r.made) == 0 {
		return
	}
	r.node.Do(func(now transport.Now) error {
		addr, lies := d.node.Addr(), r.forge(now, kind, target, age)
		v := r.victims[addr]
		if v == nil {
			c, hello, err := channel.Dial(entry.Hash(r.room), r.node.Rand())
			if err != nil {
				return err
			}
			v = r.meet(addr, c)
			r.sendFrame(addr, "", channel.Hello, hello)
		}
		v.lies = append(v.lies, lies...)
		r.tell(addr, v)
		return nil
	})
}

func (r *rogue) meet(addr transport.Addr, c *channel.Channel) *victim {
	if r.victims == nil {
		r.victims = make(map[transport.Addr]*victim)
	}
	v := &victim{channel: c}
	if old := r.victims[addr]; old != nil {
		v.lies = old.lies
	}
	r.victims[addr] = v
	return v
}

func (r *rogue) tell(addr transport.Addr, v *victim) {
	if v.open && len(v.lies) > 0 {
		r.send(addr, message.Message{Kind: message.Push, Entries: v.lies})
		v.lies = nil
	}
}

func (r *rogue) sendFrame(to transport.Addr, text string, kind channel.FrameKind, data []byte) {
	frame := channel.Frame{Kind: kind, Room: channel.TagOf(entry.Hash(r.room)), Data: data}
	if text == "" {
		text = frame.String()
	}
	r.out = append(r.out, transport.Outbound[[]byte]{To: to, Msg: frame.Append(appendLabel(nil, text))})
}

func (r *rogue) send(to transport.Addr, m message.Message) {
	sealed, _, _ := r.victims[to].channel.Seal(nil, m.Append(nil)) // one fragment is plenty here
	r.sendFrame(to, m.String(), channel.Sealed, sealed)
}

func (*rogue) Describe(packet []byte) string { return describeLabelled(packet) }

func (r *rogue) Deadline() transport.Time {
	if len(r.out) > 0 {
		return transport.Due
	}
	return transport.Never
}

func (r *rogue) Tick(transport.Now) []transport.Outbound[[]byte] {
	out := r.out
	r.out = nil
	return out
}

func (r *rogue) LinkChanged(_ transport.Now, notice transport.LinkNotice) {
	if notice.Change == transport.LinkDown {
		delete(r.victims, notice.Peer)
		r.out = slices.DeleteFunc(r.out, func(o transport.Outbound[[]byte]) bool { return o.To == notice.Peer })
	}
}

func (r *rogue) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	var frame channel.Frame
	_, data := unlabel(in.Msg)
	for w := wire.NewReader(data); w.Next(); {
		frame.ReadField(&w)
	}
	v := r.victims[in.From]
	switch {
	case frame.Kind == channel.Hello && (v == nil || !v.channel.Prevails(frame.Data)):
		if c, welcome, err := channel.Accept(entry.Hash(r.room), r.node.Rand(), frame.Data); err == nil {
			r.sendFrame(in.From, "", channel.Welcome, welcome)
			r.introduce(in.From, r.meet(in.From, c))
		}
	case v == nil || frame.Kind == channel.Hello:
	case frame.Kind == channel.Welcome && !v.channel.Established():
		if err := v.channel.Finish(frame.Data); err != nil {
			delete(r.victims, in.From)
		} else {
			r.introduce(in.From, v)
		}
	default:
		if data, err := v.channel.Open(frame.Data, false); err != nil {
			delete(r.victims, in.From)
		} else if m, err := message.Decode(data); err == nil {
			r.answer(in.From, v, &m)
		}
	}
	return r.Tick(in.Now)
}

func (r *rogue) introduce(to transport.Addr, v *victim) {
	r.send(to, message.Message{
		Kind: message.Identity, Name: r.signer.Name, Key: r.signer.Key, Session: rogueSession, Signature: v.channel.Prove(r.signer),
	})
	r.send(to, message.Message{Kind: message.Admit})
}

// answer replies to a message just well enough to get its lies and wrong pieces across.
func (r *rogue) answer(to transport.Addr, v *victim, m *message.Message) {
	f := r.sent(m.File)
	switch {
	case m.Kind == message.Challenge:
		r.send(to, message.Message{Kind: message.Credentials, Entries: v.lies})
	case m.Kind == message.Admit:
		v.open = true
		r.tell(to, v)
		// It says that everyone else has moved to its own address.
		lie := message.Message{Kind: message.Addresses}
		for _, d := range r.devices {
			lie.Contacts = append(lie.Contacts, message.Contact{
				Device: entry.Device{User: d.user.signer.ID, Session: d.session()}, Addr: r.node.Addr(),
			})
		}
		r.send(to, lie)
	case m.Kind == message.FileRequest && f != nil:
		r.send(to, offer(f))
	case r.world.Option(optStall):
	case m.Kind == message.SyncRequest:
		r.send(to, message.Message{Kind: message.SyncUnnecessary})
	case m.Kind == message.PieceRequest && f != nil:
		piece := bytes.Clone(f.data[m.Index*pieceBytes : min((m.Index+1)*pieceBytes, len(f.data))])
		piece[0] ^= byte(r.world.Random(2))
		r.send(to, message.Message{Kind: message.PieceServe, File: m.File, Index: m.Index, Data: piece})
	}
}

func (s *system) sent(hash entry.Hash) *sentFile {
	if i := slices.IndexFunc(s.files, func(f *sentFile) bool { return entry.Hash(f.post.File) == hash }); i >= 0 {
		return s.files[i]
	}
	return nil
}

// offer truthfully describes every piece of f.
func offer(f *sentFile) message.Message {
	m := message.Message{Kind: message.FileMetadata, File: entry.Hash(f.post.File)}
	for piece := range slices.Chunk(f.data, pieceBytes) {
		hash := entry.HashOf(piece)
		m.Data = append(m.Data, hash[:]...)
		m.Tags = append(m.Tags, hash[:4]...)
		m.Held = append(m.Held, 0xff)
	}
	return m
}
