package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/stepnet/stepnet/internal/testkit/netns"
)

const (
	loopback = "127.0.0.1:0"
	// socketBytes is what our UDP transport asks for; the peers get the same.
	socketBytes = 8 << 20
)

// path is the way between a client and a server.
type path struct {
	client, server site
	// route gives the address at which the client reaches one of the server's.
	route func(server string) string
}

// network makes a path that lasts until the session ends.
type network func(s *session) (path, error)

// site is where one end of a path opens its sockets.
type site struct {
	ip        netip.Addr
	namespace *netns.Namespace // nil for the process's own
}

var localhost = site{ip: netip.MustParseAddrPort(loopback).Addr()}

func (at site) freePort() netip.AddrPort { return netip.AddrPortFrom(at.ip, 0) }

// do calls f so that the sockets which it opens belong to the site.
func (at site) do(f func() error) error {
	if at.namespace == nil {
		return f()
	}
	return at.namespace.Enter(f)
}

func (at site) listenUDP(s *session) (conn *net.UDPConn, err error) {
	err = at.do(func() error {
		conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(at.freePort()))
		return err
	})
	if err != nil {
		return nil, err
	}
	s.onClose(conn.Close)
	return conn, errors.Join(conn.SetReadBuffer(socketBytes), conn.SetWriteBuffer(socketBytes))
}

// sockets opens a server's and a client's, and returns where the client must send.
func (p path) sockets(s *session) (server, client *net.UDPConn, to *net.UDPAddr, err error) {
	if server, err = p.server.listenUDP(s); err != nil {
		return nil, nil, nil, err
	}
	if client, err = p.client.listenUDP(s); err != nil {
		return nil, nil, nil, err
	}
	to, err = net.ResolveUDPAddr("udp4", p.route(server.LocalAddr().String()))
	return server, client, to, err
}

func sameAddr(addr string) string { return addr }

func onLoopback(*session) (path, error) { return path{localhost, localhost, sameAddr}, nil }

// device is the interface by which two namespaces reach each other.
const device = "wire"

// onVeth joins two namespaces by a veth pair. A veth would pass an offloaded burst on as one huge
// packet. Without that offload the kernel cuts it up, and the receiver handles each packet.
func onVeth(s *session) (path, error) {
	return betweenNamespaces(s, func(client, server *netns.Namespace) error {
		if err := client.IP(fmt.Sprintf("link add name %s type veth peer name %[1]s netns %s", device, server.Path())); err != nil {
			return err
		}
		return errors.Join(client.DisableSegmentation(device), server.DisableSegmentation(device))
	})
}

// onDistantLink joins two namespaces by a link that loses 2% in each direction, has a round
// trip of 30 ms, and is as fast as the processors allow.
func onDistantLink(s *session) (path, error) {
	const delay, loss = 15 * time.Millisecond, 0.02
	return betweenNamespaces(s, func(client, server *netns.Namespace) error {
		var tunnels [2]*os.File
		for i, ns := range []*netns.Namespace{client, server} {
			var err error
			if tunnels[i], err = ns.Tunnel(device); err != nil {
				return err
			}
			s.onClose(tunnels[i].Close)
		}
		go netns.Relay(tunnels[0], tunnels[1], delay, loss)
		go netns.Relay(tunnels[1], tunnels[0], delay, loss)
		return nil
	})
}

// betweenNamespaces makes two namespaces, in each of which join must add the device.
func betweenNamespaces(s *session, join func(client, server *netns.Namespace) error) (path, error) {
	var sites [2]site
	for i := range sites {
		ns, err := netns.New()
		if err != nil {
			return path{}, fmt.Errorf("%w, because network namespaces need root on Linux: %w", errSkipped, err)
		}
		s.onClose(ns.Close)
		sites[i] = site{netip.AddrFrom4([4]byte{198, 18, 0, byte(1 + i)}), &ns}
	}
	if err := join(sites[0].namespace, sites[1].namespace); err != nil {
		return path{}, err
	}
	for _, at := range sites {
		if err := at.namespace.IP(fmt.Sprintf("address add %s/24 dev %s", at.ip, device), "link set dev "+device+" up"); err != nil {
			return path{}, err
		}
	}
	return path{sites[0], sites[1], sameAddr}, nil
}
