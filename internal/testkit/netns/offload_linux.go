package netns

import (
	"fmt"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	featureNames = 4 // the kernel's ETH_SS_FEATURES
	maxFeatures  = 256
)

// DisableSegmentation turns off all the segmentation offloads of an interface, as ethtool -K
// does. Sockets still hand over bursts, which the kernel then cuts into packets itself.
func (ns Namespace) DisableSegmentation(device string) error {
	// The features have no fixed numbers, so they are looked up by name.
	list := struct {
		command, set, count uint32
		names               [maxFeatures][32]byte
	}{command: unix.ETHTOOL_GSTRINGS, set: featureNames}
	if err := ns.ethtool(device, unsafe.Pointer(&list)); err != nil {
		return err
	}
	change := struct {
		command, words uint32
		bits           [maxFeatures / 32]struct{ changed, on uint32 }
	}{command: unix.ETHTOOL_SFEATURES, words: (list.count + 31) / 32}
	for i := range list.count {
		name := unix.ByteSliceToString(list.names[i][:])
		if strings.HasSuffix(name, "-segmentation") && name != "tx-generic-segmentation" {
			change.bits[i/32].changed |= 1 << (i % 32)
		}
	}
	return ns.ethtool(device, unsafe.Pointer(&change))
}

func (ns Namespace) ethtool(device string, command unsafe.Pointer) error {
	request := struct {
		name    [unix.IFNAMSIZ]byte
		command unsafe.Pointer
		_       [24]byte // the rest of a struct ifreq
	}{command: command}
	copy(request.name[:], device)
	return ns.Enter(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer func() { _ = unix.Close(fd) }()
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return fmt.Errorf("netns: the offloads of %s: %w", device, errno)
		}
		return nil
	})
}
