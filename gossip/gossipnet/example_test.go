package gossipnet_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/gossipnet"
	"github.com/stepnet/stepnet/transport/transporttest"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// Three replicas of a poll, in one process. Over UDP, list HOST:PORT addresses
// and leave Transport out.
func Example() {
	type Vote struct{ For string }
	poll := gossip.Type[map[string]int, Vote, string, int]{
		New:   func() map[string]int { return map[string]int{} },
		Apply: func(votes map[string]int, v Vote, _ gossip.Order) map[string]int { votes[v.For]++; return votes },
		Query: func(votes map[string]int, name string) int { return votes[name] },
	}

	ctx, network, replicas := context.Background(), new(transporttest.Network), []string{"a", "b", "c"}
	for i, addr := range replicas {
		cfg := gossipnet.Config{Replicas: replicas, Protocol: gossip.Config{Index: i}, Transport: must(network.Listen(addr))}
		defer must(gossipnet.OpenReplica(ctx, poll, cfg)).Close()
	}

	voter := must(gossipnet.OpenClient(ctx, poll, gossipnet.Config{Replicas: replicas, Transport: must(network.Listen(""))}))
	defer voter.Close()
	if err := voter.Update(ctx, Vote{For: "tea"}); err != nil {
		log.Fatal(err)
	}

	// With the voter's token, a client of another replica is sure to see the vote.
	reader := must(gossipnet.OpenClient(ctx, poll, gossipnet.Config{Replicas: replicas[2:], Transport: must(network.Listen(""))}))
	defer reader.Close()
	if err := reader.Import(ctx, voter.Token()); err != nil {
		log.Fatal(err)
	}
	fmt.Println(reader.Query(ctx, "tea"))
	// Output: 1 false <nil>
}

// A program that holds a replica needs no client.
func ExampleReplica_Update() {
	highest := gossip.Type[int, int, struct{}, int]{
		Apply: func(best, score int, _ gossip.Order) int { return max(best, score) },
		Query: func(best int, _ struct{}) int { return best },
	}
	ctx := context.Background()
	replica := must(gossipnet.OpenReplica(ctx, highest, gossipnet.Config{Replicas: []string{"127.0.0.1:0"}}))
	defer replica.Close()
	fmt.Println(replica.Update(ctx, 7), replica.Update(ctx, 3))
	fmt.Println(replica.Query(ctx, struct{}{}))
	// Output:
	// <nil> <nil>
	// 7 <nil>
}
