package udp

import (
	"testing"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/transporttest"
)

func TestConformance(t *testing.T) {
	eachMode(t, func(t *testing.T, cfg Config) {
		for _, addr := range []string{"127.0.0.1:0", "[::1]:0"} {
			t.Run(addr, func(t *testing.T) {
				transporttest.Run(t, transporttest.Config{
					Open: func(t *testing.T) transport.Transport { return private{listen(t, addr, cfg)} },
					Reopen: func(t *testing.T, addr transport.Addr) transport.Transport {
						return private{listen(t, string(addr), cfg)}
					},
				})
			})
		}
	})
}
