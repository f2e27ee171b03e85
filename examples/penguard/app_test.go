package main

import (
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/stepnet/stepnet/internal/proctest"
	"github.com/stepnet/stepnet/penguard"
)

// A bare socket sends none of the added fields, and reads 1,024 bytes of a datagram.
func TestPublishedFormatFromABareSocket(t *testing.T) {
	t.Parallel()
	liaison := proctest.Start(t, "liaison").Addr()
	josh := startGuardian(t, liaison, "josh")
	r := &replay{t: t, liaison: netip.MustParseAddrPort(liaison), sockets: map[int32]*net.UDPConn{}}
	conn, joshPort := r.socket(0), int32(netip.MustParseAddrPort(josh.Addr()).Port())
	await := func(want penguard.Type) penguard.Message {
		for range 300 { // a minute of statuses
			if m := r.decode(r.receive(conn)); m.Type == want {
				return m
			}
		}
		t.Fatalf("no %v came", want)
		return penguard.Message{}
	}
	r.send(conn, penguard.Message{Type: penguard.GSRegister, Name: "ada"})
	self := await(penguard.SGAck)
	r.send(conn, penguard.Message{Type: penguard.GSGroupReq, Name: "ada", User: "josh"})
	josh.AwaitStdout("join request from ada")
	josh.Type("accept ada")

	info := await(penguard.GGGroupInfo)
	// Josh listens on IPv4, so his every try at a direct path fails without leaving.
	ada := penguard.WireGuardian{Name: "ada", IP: "::1", Port: self.Port, BadNAT: penguard.FlagYes}
	tell := func(kind penguard.Type, seen penguard.Flag) {
		r.send(conn, penguard.Message{
			Type: kind, Name: "ada", Seq: info.Seq + 1, RecipientIP: "127.0.0.1", RecipientPort: joshPort,
			Guardians: []penguard.WireGuardian{info.Guardians[0], ada},
			Penguins:  []penguard.WirePenguin{{Name: "keys", MAC: mac, Seen: seen}},
		})
	}
	tell(penguard.GGGroupChange, penguard.FlagNo)
	await(penguard.GGVoteYes)
	tell(penguard.GGCommit, penguard.FlagNo)
	josh.AwaitStdout("ALARM: penguin keys")
	tell(penguard.GGStatus, penguard.FlagYes)
	josh.AwaitStdout("found again by ada")
	await(penguard.GGAck)
	josh.Type("kick ada")
	await(penguard.GGKick)
	if strings.Contains(josh.Stderr(), "not sent") {
		t.Errorf("the user was bothered with hole punching:\n%s", josh.Stderr())
	}
}
