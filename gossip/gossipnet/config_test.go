package gossipnet_test

import (
	"strings"
	"testing"

	"github.com/stepnet/stepnet/gossip/gossipnet"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/transporttest"
)

func TestOpenNamesTheWrongFieldAndFreesTheTransport(t *testing.T) {
	asReplica := func(cfg gossipnet.Config) error {
		_, err := gossipnet.OpenReplica(t.Context(), counter(), cfg)
		return err
	}
	asClient := func(cfg gossipnet.Config) error {
		_, err := gossipnet.OpenClient(t.Context(), counter(), cfg)
		return err
	}
	var network transporttest.Network
	for _, c := range []struct {
		open func(gossipnet.Config) error
		cfg  gossipnet.Config
		want string
	}{
		{asReplica, gossipnet.Config{}, "Config.Replicas is empty"},
		{asClient, gossipnet.Config{}, "Config.Replicas is empty"},
		{asReplica, gossipnet.Config{Replicas: []string{"a", "b"}}, "Protocol.Index is 0"},
		{asReplica, gossipnet.Config{Replicas: []string{"b"}, Listen: "b"}, "not both"},
		{asClient, gossipnet.Config{Replicas: []string{"a"}, Store: new(transport.MemStore)}, "no Store"},
	} {
		c.cfg.Transport = must(network.Listen("b"))
		if err := c.open(c.cfg); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Fatalf("got %v, want %q", err, c.want)
		}
	}
}
