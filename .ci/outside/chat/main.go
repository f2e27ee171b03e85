// Command chat has three members talk in turn without waiting, and compares their transcripts.
package main

import (
	"context"
	"fmt"

	"example.com/outside/internal/try"
	"github.com/stepnet/stepnet/chat"
	"github.com/stepnet/stepnet/chat/chatnet"
)

func main() { try.Main(run) }

func run(ctx context.Context, _ string) {
	open := func(nickname, contact string) (*chatnet.Member, error) {
		return chatnet.Open(ctx, chatnet.Config{Contact: contact, Protocol: chat.Config{Nickname: nickname}})
	}
	ann := try.Get(open("ann", ""))
	bob := try.Get(open("bob", ann.Addr().String()))
	cat := try.Get(open("cat", bob.Addr().String()))
	_, err := open("bob", ann.Addr().String())
	try.Is(err, chat.ErrNicknameTaken)

	const lines = 60
	members := []*chatnet.Member{ann, bob, cat}
	for i := range lines {
		try.Do(members[i%len(members)].Say(ctx, fmt.Append(nil, i)))
	}
	transcripts := make([][]string, len(members))
	for i, member := range members {
		for range lines {
			said := try.Await[chat.Said](ctx, member.Next)
			transcripts[i] = append(transcripts[i], said.From+": "+string(said.Data))
		}
		try.Equal(transcripts[i], transcripts[0])
	}

	try.Do(cat.Close())
	try.Equal(try.Await[chat.View](ctx, ann.Next).Left[0].Nickname, "cat")
	try.Do(bob.Close())
	try.Do(ann.Close())
}
