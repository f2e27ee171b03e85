//go:build !linux

package udp

import (
	"net"
	"net/netip"
)

func newBatchSocket(*net.UDPConn, netip.Addr, bool) socket { return nil }
