// Command gossip counts votes at two replicas, carries a session from one to the
// other, and finds the votes again after a restart.
package main

import (
	"context"
	"path/filepath"

	"example.com/outside/internal/try"
	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/gossipnet"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/boltstore"
	"github.com/stepnet/stepnet/transport/host"
	"github.com/stepnet/stepnet/transport/udp"
)

var poll = gossip.Type[map[string]int, string, string, int]{
	New:   func() map[string]int { return map[string]int{} },
	Apply: func(votes map[string]int, name string, _ gossip.Order) map[string]int { votes[name]++; return votes },
	Query: func(votes map[string]int, name string) int { return votes[name] },
}

func main() { try.Main(run) }

func run(ctx context.Context, dir string) {
	votes := []string{"tea", "coffee", "tea"}
	try.Do(gossip.CheckConvergence(poll, votes, votes, host.NewRand()))

	// Every replica lists them all, so the free ports are found first.
	var sockets []transport.Transport
	var replicas []string
	for range 2 {
		socket := try.Get(udp.Listen(ctx, "127.0.0.1:0", udp.Config{}))
		sockets, replicas = append(sockets, socket), append(replicas, socket.Addr().String())
	}
	store := try.Get(boltstore.Open(filepath.Join(dir, "poll.db")))
	first := try.Get(gossipnet.OpenReplica(ctx, poll, gossipnet.ReplicaConfig{Replicas: replicas, Transport: sockets[0], Store: store}))
	second := try.Get(gossipnet.OpenReplica(ctx, poll, gossipnet.ReplicaConfig{Replicas: replicas, Index: 1, Transport: sockets[1]}))

	voter := try.Get(gossipnet.OpenClient(ctx, poll, gossipnet.ClientConfig{Replicas: replicas[:1]}))
	for _, vote := range votes {
		try.Do(voter.Update(ctx, vote))
	}
	reader := try.Get(gossipnet.OpenClient(ctx, poll, gossipnet.ClientConfig{Replicas: replicas[1:]}))
	try.Do(reader.Import(ctx, voter.Token()))
	try.Equal(try.Get(reader.Query(ctx, "tea")).Answer, 2)
	try.Do(voter.Close())
	try.Do(reader.Close())
	try.Do(first.Close())
	try.Do(second.Close())

	first = try.Get(gossipnet.OpenReplica(ctx, poll, gossipnet.ReplicaConfig{Replicas: replicas, Store: store}))
	try.Equal(try.Get(first.Query(ctx, "tea")), 2)
	try.Do(first.Close())
	try.Do(store.Close())
}
