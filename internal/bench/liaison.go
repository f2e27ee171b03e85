package main

import (
	"errors"
	"fmt"
	"time"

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
func timePings(s *session, to transport.Addr, pings []penguard.Message, answer penguard.Type) (figures, error) {
	encoded := make([][]byte, users)
	for i, ping := range pings {
		encoded[i] = penguard.Codec{}.Append(nil, ping)
	}
	scatter, began := func(i int) int { return i % users * 7919 % users }, time.Now()
	err := converse(s, to, 2*users, func(i int) []byte { return encoded[scatter(i)] }, func(i int, reply []byte) error {
		m, err := penguard.Codec{}.Decode(reply)
		if err == nil && (m.Type != answer || m.UUID != pings[scatter(i)].UUID) {
			return fmt.Errorf("ping %d drew %v", i, m)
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
	var pings []penguard.Message
	err = converse(s, liaison.Addr(), users, func(i int) []byte {
		return penguard.Codec{}.Append(nil, penguard.Message{Type: penguard.GSRegister, Name: userName(i)})
	}, func(i int, reply []byte) error {
		ack, err := penguard.Codec{}.Decode(reply)
		pings = append(pings, penguard.Message{Type: penguard.GSPing, Name: userName(i), UUID: ack.UUID})
		return err
	})
	if err != nil {
		return nil, err
	}
	return timePings(s, liaison.Addr(), pings, penguard.SGAck)
}

func echoPings(s *session) (figures, error) {
	conn, err := listenUDP(s)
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
	pings := make([]penguard.Message, users)
	for i := range pings {
		pings[i] = penguard.Message{Type: penguard.GSPing, Name: userName(i), UUID: fmt.Sprintf("%036d", i)}
	}
	return timePings(s, transport.Addr(conn.LocalAddr().String()), pings, penguard.GSPing)
}
