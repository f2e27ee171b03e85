package gossip

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
)

// typeVersion is one more than the Version of the Type that wrote an update or a value.
type typeVersion uint64

const (
	// unknownVersion is that of the first release's data, and of records that it has passed on.
	unknownVersion typeVersion = 0
	maxTypeVersion             = math.MaxUint32 + 1
)

func (t Type[V, U, Q, A]) version() typeVersion { return typeVersion(t.Version) + 1 }

// verdict says whether a Type may use some data. Either field gives a cause.
type verdict struct {
	// refusal means that it may not. doubt means that it may, but perhaps misreads the data.
	refusal, doubt error
}

// judge decides on data that decodes. The objection, if any, is what the Type drops or dislikes in it.
//
// A Type answers for the data of lower versions. At its own version, an objection shows that the
// author's Type differs all the same. The first release took such data, so its data is still taken.
func (own typeVersion) judge(author typeVersion, objection error) verdict {
	switch {
	case objection == nil:
	case author == unknownVersion:
		return verdict{doubt: objection}
	case author == own:
		return verdict{refusal: fmt.Errorf("%w (if this Type is the newer one, raise its Version)", objection)}
	}
	return verdict{}
}

func (own typeVersion) checkNotNewer(author typeVersion) error {
	if author > own {
		return fmt.Errorf("it is of Version %d, and this Type is of Version %d", author-1, own-1)
	}
	return nil
}

// value is a replicated value as the protocol sees it: all bytes.
type value interface {
	version() typeVersion
	collects() bool
	freezes() bool

	check(update *record) error
	// apply leaves the value as it was if the verdict is a refusal.
	apply(update *record, order Order) verdict
	query(query []byte) ([]byte, error)
	collect(stable Order) (more bool)

	// The function that encoder or digester returns sees the value as it is now. If the value
	// freezes, it may run later, on any goroutine. Otherwise it must run at once.
	encoder() func() (rope, error)
	digester() func() (sum uint64, ok bool)
	// digestKind is equal for Types whose digests can be compared. It is zero if there are none.
	digestKind() uint64
	// decode changes nothing. Unless it refuses, adopt makes its result the value.
	decode(data []byte, author typeVersion) (adopt func(), _ verdict)
}

// maxDefaultDigestBytes is the largest JSON that is summed up for a Type without a Digest.
const maxDefaultDigestBytes = 256 << 10

// typedValue implements value with a Type and its formats.
type typedValue[V, U, Q, A any] struct {
	typ                           Type[V, U, Q, A]
	updatesAreJSON, valuesAreJSON bool
	// fitsJSON means that JSON shows all of a value, whatever its Format.
	fitsJSON bool

	value V
	// isLarge means that the default digest would take too long.
	isLarge bool
}

// newValue returns the value before any update. The Type must be valid, and as its user gave it.
func (t Type[V, U, Q, A]) newValue() value {
	completed, _ := t.complete()
	return &typedValue[V, U, Q, A]{
		typ: completed, updatesAreJSON: t.Updates.Decode == nil, valuesAreJSON: t.Values.Decode == nil, value: completed.New(),
		fitsJSON: lostInJSON(reflect.TypeFor[V](), map[reflect.Type]bool{}) == "",
	}
}

func (t *typedValue[V, U, Q, A]) version() typeVersion { return t.typ.version() }
func (t *typedValue[V, U, Q, A]) collects() bool       { return t.typ.Collect != nil }
func (t *typedValue[V, U, Q, A]) freezes() bool        { return t.typ.Freeze != nil }

// decodeAs objects to JSON with fields that T lacks. Another Format must fail by itself.
func decodeAs[T any](f Format[T], isJSON bool, data []byte) (_ T, objection, _ error) {
	if !isJSON {
		v, err := f.Decode(data)
		return v, nil, err
	}
	v, isWhole, err := decodeWholeJSON[T](data)
	if !isWhole {
		objection = errUnknownField
	}
	return v, objection, err
}

func (t *typedValue[V, U, Q, A]) readUpdate(rec *record) (update U, objection, err error) {
	if err := t.version().checkNotNewer(rec.version); err != nil {
		return update, nil, err
	}
	return decodeAs(t.typ.Updates, t.updatesAreJSON, rec.data)
}

func (t *typedValue[V, U, Q, A]) check(rec *record) error {
	update, objection, err := t.readUpdate(rec)
	if err != nil {
		return err
	}
	if refusal := t.version().judge(rec.version, objection).refusal; refusal != nil {
		return refusal
	}
	return t.typ.Check(update)
}

// apply asks Check too, since an Apply may ignore or misread what its own Check refuses.
func (t *typedValue[V, U, Q, A]) apply(rec *record, order Order) verdict {
	update, objection, err := t.readUpdate(rec)
	if err != nil {
		return verdict{refusal: err}
	}
	if objection == nil {
		objection = t.typ.Check(update)
	}
	v := t.version().judge(rec.version, objection)
	if v.refusal == nil {
		t.value = t.typ.Apply(t.value, update, order)
	}
	return v
}

func (t *typedValue[V, U, Q, A]) query(data []byte) ([]byte, error) {
	query, err := t.typ.Queries.Decode(data)
	if err != nil {
		return nil, err
	}
	return t.typ.Answers.Append(nil, t.typ.Query(t.value, query))
}

func (t *typedValue[V, U, Q, A]) collect(stable Order) (more bool) {
	t.value, more = t.typ.Collect(t.value, stable)
	return more
}

func (t *typedValue[V, U, Q, A]) frozen() V {
	if t.freezes() {
		return t.typ.Freeze(t.value)
	}
	return t.value
}

func (t *typedValue[V, U, Q, A]) encoder() func() (rope, error) {
	frozen := t.frozen()
	return func() (encoded rope, _ error) {
		if t.typ.Pieces != nil {
			encoded.add(slices.Collect(t.typ.Pieces(frozen))...)
			return encoded, nil
		}
		data, err := t.typ.Values.Append(nil, frozen)
		return ropeOf(data), err
	}
}

func (t *typedValue[V, U, Q, A]) digestKind() uint64 {
	switch {
	case t.typ.Digest != nil:
		return 2 * uint64(t.version())
	case t.fitsJSON && !t.isLarge:
		return 2*uint64(t.version()) + 1
	}
	return 0
}

func (t *typedValue[V, U, Q, A]) digester() func() (uint64, bool) {
	frozen := t.frozen()
	if t.typ.Digest != nil {
		return func() (uint64, bool) { return t.typ.Digest(frozen), true }
	}
	return func() (uint64, bool) {
		data, err := json.Marshal(&frozen)
		if err == nil && len(data) <= maxDefaultDigestBytes && t.collects() {
			data, err = t.withoutTombstones(frozen)
		}
		if err != nil || len(data) > maxDefaultDigestBytes {
			return 0, false
		}
		return digestJSON(data), true
	}
}

// withoutTombstones returns the JSON of a copy from which Collect has removed all that it ever
// could. Replicas differ in what it has removed so far.
func (t *typedValue[V, U, Q, A]) withoutTombstones(v V) ([]byte, error) {
	data, err := t.typ.Values.Append(nil, v)
	if err != nil {
		return nil, err
	}
	copied, err := t.typ.Values.Decode(data)
	if err != nil {
		return nil, err
	}
	for range maxDefaultDigestBytes { // There are fewer tombstones than bytes.
		var more bool
		copied, more = t.typ.Collect(copied, Order{Clock: maxCounter})
		if !more {
			return json.Marshal(&copied)
		}
	}
	return nil, errors.New("there is always more to collect")
}

func (t *typedValue[V, U, Q, A]) decode(data []byte, author typeVersion) (adopt func(), _ verdict) {
	if err := t.version().checkNotNewer(author); err != nil {
		return nil, verdict{refusal: err}
	}
	decoded, objection, err := decodeAs(t.typ.Values, t.valuesAreJSON, data)
	if err != nil {
		return nil, verdict{refusal: err}
	}
	isLarge := len(data) > maxDefaultDigestBytes
	return func() {
		t.value = decoded
		t.isLarge = isLarge
	}, t.version().judge(author, objection)
}
