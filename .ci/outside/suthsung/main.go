// Command suthsung invites a user to a room, who reads its log and fetches a file.
package main

import (
	"context"
	"io"
	"path/filepath"
	"strings"

	"example.com/outside/internal/try"
	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/suthsung/suthsungnet"
)

func main() { try.Main(run) }

func run(ctx context.Context, dir string) {
	open := func(name string) (*suthsungnet.Device, suthsung.UserID) {
		identity := try.Get(suthsung.NewIdentity(name, "a long password"))
		cfg := suthsungnet.Config{Dir: filepath.Join(dir, name), Protocol: suthsung.Config{Identity: identity}}
		return try.Get(suthsungnet.Open(ctx, cfg)), identity.ID()
	}
	ann, _ := open("ann")
	bob, bobID := open("bob")

	room := try.Get(ann.Create(ctx, "Pianists"))
	try.Get(room.Say(ctx, "Here is the score."))
	score := try.Get(room.Send(ctx, "score.txt", strings.NewReader("C E G")))
	joined := try.Get(bob.Join(ctx, try.Get(room.Invite(ctx, bobID))))

	var said []string
	for entry, err := range joined.Log(ctx, suthsung.Entry{}) {
		try.Do(err)
		if entry.Kind == suthsung.KindPostMessage && !entry.Void {
			said = append(said, entry.AuthorName+": "+entry.Text)
		}
	}
	try.Equal(said, []string{"ann: Here is the score."})
	file := try.Get(joined.Fetch(ctx, score.File, nil))
	try.Equal(string(try.Get(io.ReadAll(file))), "C E G")
	try.Do(file.Close())

	try.Get(joined.Sync(ctx))
	try.Equal(try.Get(joined.Status(ctx)).Checksum, try.Get(room.Status(ctx)).Checksum)
	try.Is(joined.Promote(ctx, bobID), suthsung.ErrNotAllowed)
	try.Do(bob.Close())
	try.Do(ann.Close())
}
