// Package numeral reads whole numbers as people copy them from manuals and PLC programs.
package numeral

import (
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"sync"
)

// PLCs write any base as 16#181, W#16#181 or 2#0101.
var iecInteger = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^(?:[A-Za-z]+#)?(2|8|10|16)#([[:xdigit:]_]+)$`)
})

// Whole reads 12, 1_000, 1e3 and 12.0 as decimal, and a number that names its base in that base.
// A leading zero does not make a number octal.
func Whole(text string) (*big.Int, bool) {
	const longest = 80 // 64 binary digits with their separators
	if len(text) > longest {
		return nil, false
	}
	if small, err := strconv.ParseInt(text, 10, 64); err == nil { // the common case, for a tenth of the work
		return big.NewInt(small), true
	}
	if number, ok := new(big.Int).SetString(strings.ReplaceAll(text, "_", ""), 10); ok {
		return number, true
	}
	if parts := iecInteger().FindStringSubmatch(text); parts != nil {
		base, _ := strconv.Atoi(parts[1])
		return new(big.Int).SetString(strings.ReplaceAll(parts[2], "_", ""), base)
	}
	unsigned := strings.TrimLeft(text, "+-")
	if len(unsigned) > 2 && unsigned[0] == '0' && strings.ContainsAny(unsigned[1:2], "xXoObB") {
		return new(big.Int).SetString(text, 0)
	}
	// 500.000 is half a million in much of the world, so it is not taken for 500.
	text = strings.ReplaceAll(text, "_", "")
	_, fraction, _ := strings.Cut(text, ".")
	number, err := strconv.ParseFloat(text, 64)
	if err != nil || fraction == "000" || number != math.Trunc(number) || math.Abs(number) > 1<<53 {
		return nil, false
	}
	return big.NewInt(int64(number)), true
}

// HexDigits returns how many digits a number has that is written as 0x181 or 16#181, and 0 for any other text.
func HexDigits(text string) int {
	text = strings.ToLower(strings.ReplaceAll(text, "_", ""))
	if digits, isHex := strings.CutPrefix(text, "0x"); isHex {
		return len(digits)
	}
	_, digits, _ := strings.Cut(text, "16#")
	return len(digits)
}
