// Command penguard has two guardians form a group, miss a penguin and find it.
package main

import (
	"context"
	"time"

	"example.com/outside/internal/try"
	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/penguard/penguardnet"
)

func main() { try.Main(run) }

func run(ctx context.Context, _ string) {
	liaison := try.Get(penguardnet.OpenLiaison(ctx, penguardnet.LiaisonConfig{}))
	open := func(name string) (*penguardnet.Guardian, error) {
		return penguardnet.OpenGuardian(ctx, penguardnet.GuardianConfig{
			Liaison:  liaison.Addr().String(),
			Protocol: penguard.GuardianConfig{Name: name, Interval: 250 * time.Millisecond},
		})
	}
	ann, bob := try.Get(open("ann")), try.Get(open("bob"))
	_, err := open("ann")
	try.Is(err, penguard.ErrNameTaken)

	joined := make(chan error)
	go func() {
		_, err := bob.Join(ctx, "ann")
		joined <- err
	}()
	try.Get(ann.Accept(ctx, try.Await[penguard.JoinRequested](ctx, ann.Next).Name))
	try.Do(<-joined)

	keys := penguard.Penguin{Name: "keys", MAC: "02:00:5E:10:00:01"}
	try.Get(ann.Add(ctx, keys.Name, keys.MAC))
	try.Equal(try.Await[penguard.PenguinMissing](ctx, ann.Next).Penguin, keys)
	try.Do(bob.See(ctx, keys.MAC))
	try.Equal(try.Await[penguard.PenguinFound](ctx, ann.Next).By, "bob")

	try.Do(bob.Close())
	try.Do(ann.Close())
	try.Do(liaison.Close())
}
