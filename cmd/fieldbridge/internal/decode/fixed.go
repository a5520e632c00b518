package decode

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
)

// A fixedPoint prints an integer signal whose scale and offset are short decimals, as
// most are, with no float in between. It gives the text of core.Variable.Published.
type fixedPoint struct {
	factor, addend int64 // in units of the last decimal
	decimals       int
	limit          int64 // the size of raw values that it cannot print; 0 for all
}

func newFixedPoint(v *core.Variable) fixedPoint {
	const (
		largest      = 1e15 // a float64 keeps 15 digits
		mostDecimals = 6    // smaller numbers are printed with an exponent
	)
	scale, offset := cmp.Or(v.Scale, 1), v.Offset
	decimals := max(decimalsOf(scale), decimalsOf(offset))
	factor, addend := math.Round(scale*math.Pow10(decimals)), math.Round(offset*math.Pow10(decimals))
	limit := (largest - math.Abs(addend)) / math.Abs(factor)
	if kind := v.Type.Kind(); kind != core.KindInt && kind != core.KindUint || decimals > mostDecimals || !(limit >= 1) {
		return fixedPoint{}
	}
	return fixedPoint{factor: int64(factor), addend: int64(addend), decimals: decimals, limit: int64(limit)}
}

func decimalsOf(number float64) int {
	_, fraction, _ := strings.Cut(strconv.FormatFloat(number, 'f', -1, 64), ".")
	return len(fraction)
}

func (f *fixedPoint) takes(raw *core.Value) bool {
	return raw.Bits < uint64(f.limit) || raw.Kind == core.KindInt && -raw.Bits < uint64(f.limit)
}

// append adds the value and a comma.
func (f *fixedPoint) append(b []byte, raw int64) []byte {
	number := raw*f.factor + f.addend
	rest, decimals := uint64(max(number, -number)), f.decimals
	for ; decimals > 0 && rest%10 == 0; decimals-- {
		rest /= 10
	}
	// The text is written backwards from the middle, so that a copy of one fixed size will do.
	const longest = 32
	var text [2 * longest]byte
	at := longest - 1
	text[at] = ','
	for ; decimals >= 0 || rest > 0; decimals-- {
		at--
		text[at], rest = '0'+byte(rest%10), rest/10
		if decimals == 1 {
			at--
			text[at] = '.'
		}
	}
	if number < 0 {
		at--
		text[at] = '-'
	}
	b = slices.Grow(b, longest)
	*(*[longest]byte)(b[len(b):][:longest]) = [longest]byte(text[at:])
	return b[:len(b)+longest-at]
}
