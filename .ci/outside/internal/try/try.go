// Package try ends a program at its first surprise.
package try

import (
	"context"
	"errors"
	"log"
	"os"
	"reflect"
	"time"
)

// Main runs a program with an empty folder, and a deadline in case it hangs.
func Main(program func(ctx context.Context, dir string)) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	dir := Get(os.MkdirTemp("", "outside"))
	program(ctx, dir)
	Do(os.RemoveAll(dir))
}

// Do panics on an error, so that the stack shows which call failed.
func Do(err error) {
	if err != nil {
		panic(err)
	}
}

// Get is Do for a call with a result.
func Get[T any](v T, err error) T {
	Do(err)
	return v
}

// Equal panics unless got is want.
func Equal[T any](got, want T) {
	if !reflect.DeepEqual(got, want) {
		log.Panicf("got %v, want %v", got, want)
	}
}

// Is panics unless err matches want.
func Is(err, want error) {
	if !errors.Is(err, want) {
		log.Panicf("got the error %v, want %v", err, want)
	}
}

// Await skips events until one has the type T.
func Await[T, E any](ctx context.Context, next func(context.Context) (E, error)) T {
	for {
		if event, ok := any(Get(next(ctx))).(T); ok {
			return event
		}
	}
}
