package client

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/lazy"
)

var (
	topic   = lazy.Regexp(`^fieldbridge/[^/]+/(data|set|call|refresh|result)/`)
	decimal = lazy.Regexp(`^(?:\+|(-))?0*(\d+)?(?:\.(\d*))?([eE][-+]?\d+)?$`)
	radix   = lazy.Regexp(`^-?0([xX][[:xdigit:]]+|[bB][01]+)$`)
)

// Path returns the path that a user means: typed with slashes or, as on NATS, with
// dots, or pasted as a whole topic.
func Path(typed string) string {
	levels := strings.FieldsFunc(strings.TrimSpace(typed), func(r rune) bool { return r == '/' || r == '.' })
	return topic().ReplaceAllString(strings.Join(levels, "/"), "")
}

// ValueOrText is like Value, and also takes a name from the variable's texts. A number is never
// taken for a name. Any other word is a name first, because a bool's texts may call false "On".
func ValueOrText(typed string, v api.Variable) (json.RawMessage, error) {
	var texts map[string]string
	_ = json.Unmarshal(v.Texts, &texts) // without texts, the map stays empty
	_, notNumber := number(typed)
	for _, text := range texts {
		if notNumber != nil && strings.EqualFold(text, typed) {
			return json.Marshal(typed)
		}
	}
	value, err := Value(typed, v.Type)
	if err != nil && len(texts) > 0 {
		const mostShown = 16
		names := slices.Compact(slices.Sorted(maps.Values(texts)))
		return nil, fmt.Errorf("%w; or write one of its texts, such as %q", err, names[:min(len(names), mostShown)])
	}
	return value, err
}

// Value returns as JSON what a user typed for a value of a type. Digits are passed on as they are.
func Value(typed, valueType string) (json.RawMessage, error) {
	switch valueType {
	case "string", "bytes":
		if !utf8.ValidString(typed) {
			return nil, errors.New("the value is not UTF-8 text")
		}
		return json.Marshal(typed)
	case "any":
		if !json.Valid([]byte(typed)) {
			return nil, fmt.Errorf(`%q is not JSON; a value of type any is written as 5, '"text"' or '[1, 2]'`, typed)
		}
		return json.RawMessage(typed), nil
	case "bool":
		switch strings.ToLower(typed) {
		case "true", "on", "1":
			return json.RawMessage("true"), nil
		case "false", "off", "0":
			return json.RawMessage("false"), nil
		}
		return nil, fmt.Errorf("%q is not a bool; write true or false, on or off, 1 or 0", typed)
	default:
		return number(typed)
	}
}

func number(typed string) (json.RawMessage, error) {
	if radix().MatchString(typed) {
		whole, _ := new(big.Int).SetString(typed, 0)
		return json.RawMessage(whole.String()), nil
	}
	parts := decimal().FindStringSubmatch(typed)
	if parts == nil || !strings.ContainsAny(strings.TrimSuffix(typed, parts[4]), "0123456789") {
		return nil, fmt.Errorf("%q is not a number; write it with a decimal point and no unit, as 21.5 or 0x1F", typed)
	}
	sign, whole, fraction, exponent := parts[1], parts[2], parts[3], parts[4]
	if whole == "" {
		whole = "0"
	}
	if fraction != "" {
		fraction = "." + fraction
	}
	return json.RawMessage(sign + whole + fraction + exponent), nil
}
