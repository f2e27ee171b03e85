package suthsungsim

import (
	"bytes"
	"strings"

	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// On the simulated wire, a frame is preceded by a line that says what its sender
// sealed in it. Traces and traps read that; machines never see it.

func appendLabel(dst []byte, text string) []byte { return append(append(dst, text...), '\n') }

func unlabel(packet []byte) (text, frame []byte) {
	text, frame, _ = bytes.Cut(packet, []byte{'\n'})
	return text, frame
}

func describeLabelled(packet []byte) string {
	text, _ := unlabel(packet)
	return string(text)
}

// tap runs an honest machine, and judges what it sends.
type tap struct {
	transport.Hooks
	device  *device
	fatal   transport.ID // the write that a crash will follow
	encoded []byte       // the packets of the last Step or Tick
}

func (*tap) Describe(packet []byte) string { return describeLabelled(packet) }

func (t *tap) UseJobs(queue *transport.JobQueue) {
	if t.device.world.Option(optJobs) {
		t.Hooks.UseJobs(queue)
	}
}

func (t *tap) FileRequests() []transport.FileRequest {
	requests, d := t.Hooks.FileRequests(), t.device
	for i, r := range requests {
		d.disk.onRequest(&requests[i])
		if r.Op == transport.FileWrite && r.Name == logPath {
			d.onMoment(whileWriting, d.devices[(d.node.Index()+1)%len(d.devices)].node)
		}
		if r.Op == transport.FileReplace {
			d.expectOffers(r.NewName)
		}
		if d.crashAfterWriting != "" && r.Op == transport.FileWrite && strings.HasSuffix(r.Name, d.crashAfterWriting) {
			t.fatal = r.ID
			d.crashAfterWriting = ""
		}
	}
	return requests
}

func (t *tap) FileDone(now transport.Now, result transport.FileResult) {
	t.device.onFileResult(&result)
	t.Hooks.FileDone(now, result)
	t.device.look()
	if result.ID == t.fatal && !t.device.world.Calm() {
		t.device.crash()
	}
}

func (t *tap) Deadline() transport.Time { return t.device.machine.Deadline() }

func (t *tap) Tick(now transport.Now) []transport.Outbound[[]byte] {
	return t.encode(t.device.machine.Tick(now))
}

func (t *tap) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	d := t.device
	_, frame := unlabel(in.Msg)
	m, err := suthsung.Codec{}.Decode(frame)
	if err != nil || d.isApartFrom(in.From) {
		return nil
	}
	return t.encode(d.machine.Step(transport.Inbound[suthsung.Message]{Now: in.Now, From: in.From, Msg: m}))
}

func (d *device) isApartFrom(addr transport.Addr) bool {
	peer := d.node.NodeAt(addr)
	return peer != nil && d.apart(d.node, peer)
}

// encode judges and labels what a Step or a Tick has returned.
func (t *tap) encode(messages []transport.Outbound[suthsung.Message]) (out []transport.Outbound[[]byte]) {
	d := t.device
	before := d.view
	d.look()
	t.encoded = t.encoded[:0]
	for _, m := range messages {
		to := d.node.NodeAt(m.To)
		start := len(t.encoded)
		t.encoded = suthsung.Codec{}.Append(appendLabel(t.encoded, m.Msg.String()), m.Msg)
		packet := t.encoded[start:]
		out = append(out, transport.Outbound[[]byte]{To: m.To, Msg: packet})
		if to == nil {
			// Nobody is there, so no handshake can have got further than this.
			continue
		}
		d.report(d.checkAccess(to, m.Msg, packet))
		if m.Msg.Kind() == suthsung.MessageRefuse {
			d.report(d.checkShowsRemoval(d.deviceAt(to), messages))
		}
		d.noteSent(to, m.Msg, before)
	}
	d.sealedUnder = d.sealedUnder[:0]
	return out
}

// noteSent records what a frame shows. The view is the one from before the step.
func (d *device) noteSent(to *sim.Node, m suthsung.Message, before *view) {
	peer := to.Index()
	d.onSent(to, m.Kind())
	switch m.Kind() {
	case suthsung.MessageHello, suthsung.MessageWelcome:
		d.handshakeAt[peer] = d.world.Elapsed()
		d.offered[peer] = nil
	case suthsung.MessageFileMetadata:
		if d.deviceAt(to) != nil {
			d.noteOffer(peer, m)
		}
	case suthsung.MessageRefuse:
		d.world.Reach(sitRefused)
	case suthsung.MessageAdmit:
		if !before.members[d.users[peer].id()] && len(before.members) > 0 {
			d.world.Reach(sitCredential)
		}
		d.knew[peer] = true
	case suthsung.MessageSyncRequest:
		d.talking = d.talking || d.deviceAt(to) != nil
		d.questions[peer] = 0
	case suthsung.MessageSyncMore:
		d.questions[peer]++
		if d.questions[peer] > 1 {
			d.world.Reach(sitNarrowed)
		}
	default:
	}
}
