package gossipnet_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/gossipnet"
	"github.com/stepnet/stepnet/transport/transporttest"
)

// A poll with one replica. For more, list them all and give each its Index.
func Example() {
	type Vote struct{ For string }
	poll := gossip.Type[map[string]int, Vote, string, int]{
		New:   func() map[string]int { return map[string]int{} },
		Apply: func(votes map[string]int, v Vote, _ gossip.Order) map[string]int { votes[v.For]++; return votes },
		Query: func(votes map[string]int, name string) int { return votes[name] },
	}

	ctx := context.Background()
	replica, err := gossipnet.OpenReplica(ctx, poll, gossipnet.ReplicaConfig{Replicas: []string{"127.0.0.1:0"}, Index: 0})
	if err != nil {
		log.Fatal(err)
	}
	defer replica.Close()

	client, err := gossipnet.OpenClient(ctx, poll, gossipnet.ClientConfig{Replicas: []string{replica.Addr().String()}})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	if err := client.Update(ctx, Vote{For: "tea"}); err != nil {
		log.Fatal(err)
	}
	tea, err := client.Query(ctx, "tea")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(tea.Answer)
	// Output: 1
}

// Three replicas of a high score, on a network in memory. A program that holds a
// replica needs no client.
func ExampleOpenReplica() {
	highest := gossip.Type[int, int, struct{}, int]{
		Apply: func(best, score int, _ gossip.Order) int { return max(best, score) },
		Query: func(best int, _ struct{}) int { return best },
	}
	var (
		network transporttest.Network
		replica *gossipnet.Replica[int, struct{}, int]
	)
	ctx, addrs, scores := context.Background(), []string{"a", "b", "c"}, []int{3, 7, 5}
	for i, addr := range addrs {
		link, err := network.Listen(addr)
		if err != nil {
			log.Fatal(err)
		}
		replica, err = gossipnet.OpenReplica(ctx, highest, gossipnet.ReplicaConfig{Replicas: addrs, Index: i, Transport: link})
		if err != nil {
			log.Fatal(err)
		}
		defer replica.Close()
		if err := replica.Update(ctx, scores[i]); err != nil {
			log.Fatal(err)
		}
	}

	if err := replica.Await(ctx, func(s gossip.Status) bool { return s.Updates == 3 }); err != nil {
		log.Fatal(err)
	}
	best, err := replica.Query(ctx, struct{}{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(best)
	// Output: 7
}
