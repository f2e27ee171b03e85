package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/penguard/penguardnet"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/udp"
)

const (
	users      = 100_000
	pingWindow = 50
	pingRate   = "pings/s"
)

func liaisonRow() row {
	const echo = "bare UDP echo"
	return row{
		name:       "liaison",
		contenders: []contender{{ours, liaisonPings}, {echo, echoPings}},
		goals:      []goal{{work: "liaison pings, 100,000 users", unit: pingRate, ours: ours, peers: []string{echo}, ratio: 0.7}},
	}
}

// The benchmark's phones speak the published format, which penguard.proto describes.
const (
	gsRegister, gsPing  = 3, 5 // types
	ackField, pingField = 3, 5 // contents that begin with a UUID
)

// fromPhone returns a GS_PING or, without a UUID, a GS_REGISTER.
func fromPhone(name, uuid string) []byte {
	m := wire.PutString(wire.PutUint(nil, 1, gsRegister), 2, name)
	if uuid != "" {
		m = wire.PutString(wire.PutUint(nil, 1, gsPing), 2, name)
		m = wire.PutBytes(m, pingField, wire.PutString(nil, 1, uuid))
	}
	return append(binary.AppendUvarint(nil, uint64(len(m))), m...)
}

// uuidIn returns the UUID in a reply, which must have the given content.
func uuidIn(reply []byte, content wire.Field) (string, error) {
	_, prefix := binary.Uvarint(reply)
	for m := wire.NewReader(reply[max(prefix, 0):]); m.Next(); {
		if m.Field() == content {
			if body := wire.NewReader(m.Bytes()); body.Next() && body.Field() == 1 {
				return body.Text(), body.Err()
			}
		}
	}
	return "", fmt.Errorf("no UUID in the reply %q", reply)
}

// converse sends requests a window at a time, and checks the reply to each. It
// uses no offload, which phones that ping one by one could not benefit from.
func converse(s *session, to transport.Addr, count int, request func(i int) []byte, check func(i int, reply []byte) error) error {
	client, err := udp.Listen(s, loopback, udp.Config{NoOffload: true})
	if err != nil {
		return err
	}
	s.onClose(client.Close)
	window := make([]transport.Outbound[[]byte], pingWindow)
	for answered := 0; answered < count; {
		for i := range window {
			window[i] = transport.Outbound[[]byte]{To: to, Msg: request(answered + i)}
		}
		err := client.Send(window)
		for end := answered + pingWindow; answered < end && err == nil; {
			var replies []transport.Packet
			replies, err = client.Receive()
			for _, reply := range replies {
				err = errors.Join(err, check(answered, reply.Data))
				answered++
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// timePings visits the users in a scattered order, and requires the answer.
func timePings(s *session, to transport.Addr, uuids []string, answer wire.Field) (figures, error) {
	encoded := make([][]byte, users)
	for i, uuid := range uuids {
		encoded[i] = fromPhone(userName(i), uuid)
	}
	scatter, began := func(i int) int { return i % users * 7919 % users }, time.Now()
	err := converse(s, to, 2*users, func(i int) []byte { return encoded[scatter(i)] }, func(i int, reply []byte) error {
		uuid, err := uuidIn(reply, answer)
		if err == nil && uuid != uuids[scatter(i)] {
			return fmt.Errorf("ping %d drew %q", i, reply)
		}
		return err
	})
	return rate(pingRate, 2*users, began), err
}

func userName(i int) string { return fmt.Sprintf("user%06d", i) }

// liaisonPings lifts the rate limit, since all the users share one host here.
func liaisonPings(s *session) (figures, error) {
	socket, err := udp.Listen(s, loopback, udp.Config{NoOffload: true})
	if err != nil {
		return nil, err
	}
	liaison, err := penguardnet.OpenLiaison(s, penguardnet.LiaisonConfig{Transport: socket, Protocol: penguard.LiaisonConfig{StrangerRate: 1e9}})
	if err != nil {
		return nil, err
	}
	s.onClose(liaison.Close)
	var uuids []string
	err = converse(s, liaison.Addr(), users, func(i int) []byte {
		return fromPhone(userName(i), "")
	}, func(_ int, reply []byte) error {
		uuid, err := uuidIn(reply, ackField)
		uuids = append(uuids, uuid)
		return err
	})
	if err != nil {
		return nil, err
	}
	return timePings(s, liaison.Addr(), uuids, ackField)
}

func echoPings(s *session) (figures, error) {
	conn, err := localhost.listenUDP(s)
	if err != nil {
		return nil, err
	}
	go func() {
		for buf := make([]byte, datagramBytes); ; {
			n, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			_, _ = conn.WriteToUDPAddrPort(buf[:n], from) // the client would wait in vain, and fail
		}
	}()
	uuids := make([]string, users)
	for i := range uuids {
		uuids[i] = fmt.Sprintf("%036d", i)
	}
	return timePings(s, transport.Addr(conn.LocalAddr().String()), uuids, pingField)
}
