package udp

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// envelope is what goes with one message to or from the kernel: the peer's
// socket address, and control messages.
type envelope struct {
	_       [0]unix.Cmsghdr // aligns control
	control [96]byte
	name    [unix.SizeofSockaddrInet6]byte
}

// attach points header at the envelope, with the given lengths.
func (e *envelope) attach(header *mmsghdr, nameBytes, controlBytes int) {
	header.Name, header.Namelen = &e.name[0], uint32(nameBytes)
	header.Control = &e.control[0]
	header.SetControllen(controlBytes)
}

// setPeer writes a sockaddr_in, or a sockaddr_in6, and returns its length.
func (e *envelope) setPeer(peer netip.AddrPort, inet4 bool, zones *zones) int {
	clear(e.name[:])
	binary.BigEndian.PutUint16(e.name[2:], peer.Port())
	if inet4 {
		binary.NativeEndian.PutUint16(e.name[:], unix.AF_INET)
		*(*[4]byte)(e.name[4:]) = peer.Addr().As4()
		return unix.SizeofSockaddrInet4
	}
	binary.NativeEndian.PutUint16(e.name[:], unix.AF_INET6)
	*(*[16]byte)(e.name[8:]) = peer.Addr().As16()
	binary.NativeEndian.PutUint32(e.name[24:], zones.index(peer.Addr().Zone()))
	return unix.SizeofSockaddrInet6
}

func (e *envelope) peer(zones *zones) netip.AddrPort {
	port := binary.BigEndian.Uint16(e.name[2:])
	if binary.NativeEndian.Uint16(e.name[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(e.name[4:])), port)
	}
	ip := netip.AddrFrom16([16]byte(e.name[8:])).Unmap()
	if index := binary.NativeEndian.Uint32(e.name[24:]); index != 0 {
		ip = ip.WithZone(zones.name(index))
	}
	return netip.AddrPortFrom(ip, port)
}

// setControl asks for segments of a size, if it is not zero, and for a source
// address, if it is valid. It returns the length of the control messages.
func (e *envelope) setControl(segment int, home netip.Addr, inet4 bool) int {
	end := 0
	add := func(level, kind int32, size int) []byte {
		header := (*unix.Cmsghdr)(unsafe.Pointer(&e.control[end]))
		header.Level, header.Type = level, kind
		header.SetLen(unix.CmsgLen(size))
		data := e.control[end+unix.CmsgLen(0):][:size]
		clear(data)
		end += unix.CmsgSpace(size)
		return data
	}
	if segment > 0 {
		binary.NativeEndian.PutUint16(add(unix.SOL_UDP, unix.UDP_SEGMENT, 2), uint16(segment))
	}
	switch {
	case !home.IsValid():
	case inet4:
		*(*[4]byte)(add(unix.SOL_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)[4:]) = home.As4()
	default:
		*(*[16]byte)(add(unix.SOL_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)) = home.As16()
	}
	return end
}

// readControl is the reverse of setControl, for what the kernel wrote.
func (e *envelope) readControl(length int) (segment int, home netip.Addr) {
	for at := 0; at+unix.CmsgLen(0) <= length; {
		header := (*unix.Cmsghdr)(unsafe.Pointer(&e.control[at]))
		data := e.control[at+unix.CmsgLen(0) : at+int(header.Len)]
		switch {
		case header.Level == unix.SOL_UDP && header.Type == unix.UDP_GRO:
			segment = int(binary.NativeEndian.Uint32(data))
		case header.Level == unix.SOL_IP && header.Type == unix.IP_PKTINFO:
			home = netip.AddrFrom4([4]byte(data[4:]))
		case header.Level == unix.SOL_IPV6 && header.Type == unix.IPV6_PKTINFO:
			home = netip.AddrFrom16([16]byte(data))
		}
		at += unix.CmsgSpace(len(data))
	}
	return segment, home
}

// zones translates between the names and numbers of interfaces, for link-local
// addresses. Asking the kernel is slow, so it remembers those that exist.
type zones struct {
	known []net.Interface
}

func (z *zones) index(name string) uint32 {
	if name == "" {
		return 0
	}
	for i := range z.known {
		if z.known[i].Name == name {
			return uint32(z.known[i].Index)
		}
	}
	if index, err := strconv.ParseUint(name, 10, 32); err == nil {
		return uint32(index)
	}
	ifi, err := net.InterfaceByName(name)
	if err != nil {
		return 0
	}
	z.known = append(z.known, *ifi)
	return uint32(ifi.Index)
}

func (z *zones) name(index uint32) string {
	for i := range z.known {
		if z.known[i].Index == int(index) {
			return z.known[i].Name
		}
	}
	ifi, err := net.InterfaceByIndex(int(index))
	if err != nil {
		return strconv.Itoa(int(index))
	}
	z.known = append(z.known, *ifi)
	return ifi.Name
}
