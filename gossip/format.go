package gossip

import (
	"bytes"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
)

// Format turns a T into bytes and back. The zero Format is encoding/json, and is
// refused for a type that JSON would not bring back whole: one with unexported
// fields or interfaces. Since JSON would alter a string that is not UTF-8, an update
// or a query that has one is refused too.
type Format[T any] struct {
	// Append adds the encoding of v to dst.
	Append func(dst []byte, v T) ([]byte, error)
	// Decode must not panic, and must copy what it keeps of data.
	Decode func(data []byte) (T, error)
}

// completeExactly is complete for what users make, and can be told of.
func (f *Format[T]) completeExactly(name string) error {
	own := f.Append != nil
	if err := f.complete(name); err != nil || own {
		return err
	}
	appendJSON := f.Append
	f.Append = func(dst []byte, v T) ([]byte, error) {
		data, err := appendJSON(dst, v)
		if err == nil && replacedInJSON(data[len(dst):]) {
			return dst, errors.New("it has a string that is not UTF-8, which JSON would alter")
		}
		return data, err
	}
	return nil
}

// replacedInJSON looks for the escape that stands for a stray byte. A true U+FFFD
// is written as it is.
func replacedInJSON(data []byte) bool {
	for {
		_, escape, found := bytes.Cut(data, []byte(`\`))
		if !found || bytes.HasPrefix(escape, []byte("ufffd")) {
			return found
		}
		data = escape[1:]
	}
}

func (f *Format[T]) complete(name string) error {
	if f.Append != nil && f.Decode != nil {
		return nil
	}
	if f.Append != nil || f.Decode != nil {
		return fmt.Errorf("gossip: Type.%s needs both Append and Decode", name)
	}
	if part := lostInJSON(reflect.TypeFor[T](), map[reflect.Type]bool{}); part != "" {
		return fmt.Errorf("gossip: JSON would not preserve %s: change that, or set Type.%s", part, name)
	}
	f.Append = func(dst []byte, v T) ([]byte, error) {
		data, err := json.Marshal(&v)
		return append(dst, data...), err
	}
	f.Decode = func(data []byte) (v T, err error) {
		err = json.Unmarshal(data, &v)
		return v, err
	}
	return nil
}

// lostInJSON names a part of t that a round trip would drop or change. Without
// this check the loss would show only after a restart, when it is too late.
func lostInJSON(t reflect.Type, seen map[reflect.Type]bool) string {
	p := reflect.PointerTo(t)
	if seen[t] || p.Implements(reflect.TypeFor[json.Unmarshaler]()) || p.Implements(reflect.TypeFor[encoding.TextUnmarshaler]()) {
		return ""
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Map:
		if _, err := json.Marshal(reflect.MakeMap(t).Interface()); err != nil {
			return "the keys of " + t.String()
		}
		return lostInJSON(t.Elem(), seen)
	case reflect.Pointer, reflect.Slice, reflect.Array:
		return lostInJSON(t.Elem(), seen)
	case reflect.Struct:
		return fieldLostInJSON(t, seen)
	case reflect.Interface, reflect.Chan, reflect.Func, reflect.Complex64, reflect.Complex128:
		return "values of type " + t.String()
	default:
		return ""
	}
}

func fieldLostInJSON(t reflect.Type, seen map[reflect.Type]bool) string {
	for field := range t.Fields() {
		if field.Tag.Get("json") == "-" {
			continue
		}
		if !field.IsExported() && (!field.Anonymous || field.Type.Kind() != reflect.Struct) {
			return fmt.Sprintf("the unexported field %s of %v", field.Name, t)
		}
		if part := lostInJSON(field.Type, seen); part != "" {
			return part
		}
	}
	return ""
}
