package peerjs

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/stepnet/stepnet/transport"
)

const maxIDBytes = 512

// idPattern is the browser client's rule. The server itself takes any text.
var idPattern = regexp.MustCompile(`^[A-Za-z0-9]+([ _-][A-Za-z0-9]+)*$`)

// Via returns the address of peer as seen from local, an id that
// [Transport.Register] added: "peer@local". Sending to it dials from that id, and
// a peer that dials that id is known by it. From the main id, a peer's address is
// its id alone.
func Via(peer, local string) transport.Addr { return transport.Addr(peer + "@" + local) }

func checkID(id string) error {
	if len(id) > maxIDBytes {
		return fmt.Errorf("the id is %w: %d bytes, and the limit is %d", transport.ErrTooLarge, len(id), maxIDBytes)
	}
	if !idPattern.MatchString(id) {
		return fmt.Errorf("%q is no id: want ASCII letters and digits, with single hyphens, underscores or spaces between", id)
	}
	return nil
}

func (t *Transport) split(addr transport.Addr) (peer, local string, err error) {
	peer, local, extra := strings.Cut(string(addr), "@")
	if err := checkID(peer); err != nil {
		return "", "", err
	}
	if !extra {
		return peer, t.main, nil
	}
	return peer, local, checkID(local)
}

func (t *Transport) join(peer, local string) transport.Addr {
	if local == t.main {
		return transport.Addr(peer)
	}
	return Via(peer, local)
}

func (t *Transport) checkAddr(addr transport.Addr) error {
	peer, local, err := t.split(addr)
	if err == nil && t.join(peer, local) != addr {
		return fmt.Errorf("%q is not canonical: from the main id, the address is %q", addr, peer)
	}
	return err
}
