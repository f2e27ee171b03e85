package peerjs

import (
	"errors"
	"fmt"
	"io"
	"net"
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
}

func newRTC(servers []ICEServer, loopback bool, timeout time.Duration) (rtc, error) {
	if loopback && len(servers) > 0 {
		return rtc{}, errors.New("Config.LoopbackOnly rules out Config.ICEServers")
	}
	r := rtc{loopback: loopback}
	for _, s := range servers {
		uri, err := stun.ParseURI(s.URL)
		if err != nil {
			return rtc{}, fmt.Errorf("Config.ICEServers: %q is no stun: or turn: URL: %w", s.URL, err)
		}
		if relays := uri.Scheme == stun.SchemeTypeTURN || uri.Scheme == stun.SchemeTypeTURNS; relays && (s.Username == "" || s.Password == "") {
			return rtc{}, fmt.Errorf("Config.ICEServers: %q needs a Username and a Password", s.URL)
		}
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

// noPath explains why two peers that have found each other got no channel.
func (r rtc) noPath() error {
	switch {
	case r.loopback:
		return errors.New("found no path to the peer, and links keep to loopback, as they do when the server is there")
	case len(r.config.ICEServers) == 0:
		return errors.New("found no path to the peer: behind a NAT, it takes a STUN or TURN server")
	}
	return errors.New("found no path to the peer")
}
