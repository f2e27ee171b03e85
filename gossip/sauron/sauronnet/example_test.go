package sauronnet_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stepnet/stepnet/gossip/gossipnet"
	"github.com/stepnet/stepnet/gossip/sauron"
	"github.com/stepnet/stepnet/gossip/sauron/sauronnet"
)

func Example() {
	ctx := context.Background()
	replica, err := gossipnet.OpenReplica(ctx, sauron.Type(), gossipnet.ReplicaConfig{Replicas: []string{"127.0.0.1:0"}})
	if err != nil {
		log.Fatal(err)
	}
	defer replica.Close()
	client, err := sauronnet.OpenClient(ctx, gossipnet.ClientConfig{Replicas: []string{replica.Addr().String()}})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	if err := client.Join(ctx, sauron.Camera{Name: "Pier", Lat: 38.7, Lon: -9.1}); err != nil {
		log.Fatal(err)
	}
	if _, err := client.Report(ctx, "Pier", []sauron.Subject{{Kind: sauron.Car, ID: "AA00BB"}}); err != nil {
		log.Fatal(err)
	}

	query, err := sauron.Track(sauron.Car, "AA*")
	if err != nil {
		log.Fatal(err)
	}
	found, err := client.Query(ctx, query)
	if err != nil {
		log.Fatal(err)
	}
	for _, o := range found.Answer.Observations {
		fmt.Println(o.ID, "at", o.Camera)
	}
	// Output: AA00BB at Pier,38.7,-9.1
}
