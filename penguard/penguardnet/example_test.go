package penguardnet_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/penguard/penguardnet"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// await returns the next event of one type.
func await[E penguard.Event](ctx context.Context, g *penguardnet.Guardian) E {
	for {
		event, err := g.Next(ctx)
		check(err)
		if e, ok := event.(E); ok {
			return e
		}
	}
}

func ExampleOpenGuardian() {
	ctx := context.Background()
	liaison, err := penguardnet.OpenLiaison(ctx, penguardnet.LiaisonConfig{})
	check(err)
	defer liaison.Close()

	open := func(name string) *penguardnet.Guardian {
		g, err := penguardnet.OpenGuardian(ctx, penguardnet.GuardianConfig{
			Liaison:  liaison.Addr().String(),
			Protocol: penguard.GuardianConfig{Name: name, Interval: 100 * time.Millisecond},
		})
		check(err)
		return g
	}
	nico, josh := open("nico"), open("josh")
	defer nico.Close()
	defer josh.Close()

	go func() {
		_, err := nico.Join(ctx, "josh") // waits for josh's answer
		check(err)
	}()
	_, err = josh.Accept(ctx, await[penguard.JoinRequested](ctx, josh).Name)
	check(err)
	_, err = josh.Add(ctx, "keys", "02:00:5E:10:00:01")
	check(err)

	fmt.Println(await[penguard.PenguinMissing](ctx, josh).Name, "missing")
	check(nico.See(ctx, "02:00:5E:10:00:01"))
	fmt.Println("found by", await[penguard.PenguinFound](ctx, josh).By)
	// Output:
	// keys missing
	// found by nico
}

// Any scanner will do: call See for each advertisement that it hears. With a
// SightingTimeout there is no need for Unsee, and a scanner that dies cannot keep
// the alarm silent.
func ExampleGuardian_See() {
	ctx := context.Background()
	liaison, err := penguardnet.OpenLiaison(ctx, penguardnet.LiaisonConfig{})
	check(err)
	defer liaison.Close()
	g, err := penguardnet.OpenGuardian(ctx, penguardnet.GuardianConfig{
		Liaison:  liaison.Addr().String(),
		Protocol: penguard.GuardianConfig{Name: "nico", Interval: 20 * time.Millisecond, SightingTimeout: 50 * time.Millisecond},
	})
	check(err)
	defer g.Close()
	_, err = g.Add(ctx, "rucksack", "02:00:5E:10:00:02")
	check(err)

	advertisements := make(chan string)
	go func() { // a Bluetooth library's callback would send here
		advertisements <- "02:00:5e:10:00:02"
		close(advertisements)
	}()
	for mac := range advertisements {
		check(g.See(ctx, mac))
	}
	fmt.Println(await[penguard.PenguinMissing](ctx, g).Name, "is out of range")
	// Output: rucksack is out of range
}

func ExampleOpenLiaison() {
	ctx := context.Background()
	liaison, err := penguardnet.OpenLiaison(ctx, penguardnet.LiaisonConfig{Listen: "127.0.0.1:0"})
	check(err)
	defer liaison.Close()
	g, err := penguardnet.OpenGuardian(ctx, penguardnet.GuardianConfig{Liaison: liaison.Addr().String(), Protocol: penguard.GuardianConfig{Name: "nico"}})
	check(err)
	check(g.Close()) // without a Store, that frees the name
	for range 2 {
		event, err := liaison.Next(ctx)
		check(err)
		fmt.Printf("%T\n", event)
	}
	// Output:
	// penguard.UserRegistered
	// penguard.UserDeregistered
}
