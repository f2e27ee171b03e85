package peerjs

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"regexp"
	"time"

	"github.com/pion/ice/v4"
	"github.com/pion/interceptor"
	"github.com/pion/logging"
	"github.com/pion/stun/v4"
	"github.com/pion/webrtc/v4"
)

// rtc is how a Transport makes peer connections.
type rtc struct {
	api      *webrtc.API
	config   webrtc.Configuration
	loopback bool
	relays   bool // there is a TURN server
}

func newRTC(servers []ICEServer, loopback bool, timeout time.Duration) (rtc, error) {
	r := rtc{loopback: loopback}
	for _, s := range servers {
		relays, err := s.check(loopback)
		if err != nil {
			return rtc{}, fmt.Errorf("Config.ICEServers: %q %w", s.URL, err)
		}
		r.relays = r.relays || relays
		r.config.ICEServers = append(r.config.ICEServers,
			webrtc.ICEServer{URLs: []string{s.URL}, Username: s.Username, Credential: s.Password})
	}

	settings := webrtc.SettingEngine{LoggerFactory: &logging.DefaultLoggerFactory{Writer: io.Discard}}
	settings.DetachDataChannels()
	settings.SetSCTPMaxMessageSize(maxPieceBytes)
	// A sender finds that a paused receiver has room again only by retransmitting,
	// so its back-off must stay well under the time in which a link is given up.
	settings.SetSCTPRTOMax(max(timeout/4, time.Second))
	settings.SetIncludeLoopbackCandidate(true)
	if loopback {
		settings.SetNetworkTypes([]webrtc.NetworkType{webrtc.NetworkTypeUDP4})
		settings.SetIPFilter(net.IP.IsLoopback)
		settings.SetRemoteIPFilter(net.IP.IsLoopback)
		settings.SetICEMulticastDNSMode(ice.MulticastDNSModeDisabled)
	}
	// Empty engines keep out audio and video, and their goroutines.
	r.api = webrtc.NewAPI(webrtc.WithSettingEngine(settings),
		webrtc.WithMediaEngine(&webrtc.MediaEngine{}), webrtc.WithInterceptorRegistry(&interceptor.Registry{}))
	return r, nil
}

// strayBracket matches "stun:[::1]3478", on which stun.ParseURI recurses for ever.
var strayBracket = regexp.MustCompile(`\][^:?]`)

// check reports whether s is a TURN server. Its error follows the URL.
func (s ICEServer) check(loopback bool) (relays bool, err error) {
	if strayBracket.MatchString(s.URL) {
		return false, errors.New("lacks a colon before the port")
	}
	uri, err := stun.ParseURI(s.URL)
	if err != nil {
		return false, fmt.Errorf("is no stun: or turn: URL: %w", err)
	}
	relays = uri.Scheme == stun.SchemeTypeTURN || uri.Scheme == stun.SchemeTypeTURNS
	switch {
	case uri.Scheme == stun.SchemeTypeSTUNS:
		return false, errors.New("is STUN over TLS, which is not supported")
	case uri.Port < 1 || uri.Port > math.MaxUint16:
		return false, errors.New("needs a port from 1 to 65535")
	case relays && (s.Username == "" || s.Password == ""):
		return false, errors.New("needs a Username and a Password")
	case loopback && !isLoopback(uri.Host):
		return false, errors.New("is not on loopback, and Config.LoopbackOnly is set")
	}
	return relays, nil
}

// noPath explains why two peers that have found each other got no channel.
func (r rtc) noPath(c *channel) error {
	const text = "found no path to the peer"
	switch servers := len(r.config.ICEServers) > 0; {
	case r.relays && !c.relayed.Load():
		return errors.New(text + ", and no TURN server gave a relay: check the URL, Username and Password")
	case servers && !r.relays && !c.reflected.Load():
		return errors.New(text + ", and no STUN server answered")
	case r.loopback:
		return errors.New(text + ", and links keep to loopback, as they do when the server is there")
	case !servers:
		return errors.New(text + ": behind a NAT, it takes a STUN or TURN server")
	case !r.relays:
		return errors.New(text + ": behind some NATs, it takes a TURN server")
	}
	return errors.New(text)
}
