package sauronnet_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stepnet/stepnet/gossip/gossipnet"
	"github.com/stepnet/stepnet/gossip/sauron"
	"github.com/stepnet/stepnet/gossip/sauron/sauronnet"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func Example() {
	ctx := context.Background()
	replica := must(gossipnet.OpenReplica(ctx, sauron.Type(), gossipnet.Config{Replicas: []string{"127.0.0.1:0"}}))
	defer replica.Close()
	client := must(sauronnet.OpenClient(ctx, gossipnet.Config{Replicas: []string{replica.Addr().String()}}))
	defer client.Close()

	seen := []sauron.Subject{must(sauron.NewSubject(sauron.Car, "aa00bb"))}
	fmt.Println(client.Report(ctx, "Pier", seen))
	fmt.Println(client.Join(ctx, sauron.Camera{Name: "Pier", Lat: 38.7, Lon: -9.1}))
	fmt.Println(client.Join(ctx, sauron.Camera{Name: "Pier", Lat: 41.1, Lon: -8.6}))
	fmt.Println(client.Report(ctx, "Pier", seen))

	answer, _, err := client.Query(ctx, must(sauron.Track(sauron.Car, "AA*")))
	for _, o := range must(answer, err).Observations {
		fmt.Println(o.ID, "at", o.Camera)
	}
	// Output:
	// 0 sauron: unknown camera Pier
	// <nil>
	// sauron: the name is taken: camera Pier is at 38.7,-9.1
	// 1 <nil>
	// AA00BB at Pier,38.7,-9.1
}
