package sample

import (
	"encoding/base64"
	"math"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/fieldbridge/fieldbridge/core"
)

// The encoders here are written out because encoding/json would cost several
// allocations for each of tens of thousands of samples a second.

// AppendJSON appends the payload of the sample's data topic.
func (s *Sample) AppendJSON(b []byte) []byte {
	b = AppendValue(append(b, `{"value":`...), s.Value)
	b = s.appendState(appendOptional(b, `,"unit":`, s.Unit))
	return append(AppendString(append(b, `,"boot":`...), s.Boot), '}')
}

// AppendNamed appends the sample as an element of a batch.
func (s *Sample) AppendNamed(b []byte) []byte {
	b = AppendString(append(b, `{"name":`...), s.Path)
	b = AppendValue(append(b, `,"value":`...), s.Value)
	return append(s.appendState(b), '}')
}

func (s *Sample) appendState(b []byte) []byte {
	b = appendOptional(b, `,"text":`, s.Text)
	b = append(append(append(b, `,"quality":"`...), s.Quality.String()...), '"')
	b = appendOptional(b, `,"reason":`, s.Reason)
	b = appendTime(append(b, `,"time":`...), s.Time)
	return strconv.AppendUint(append(b, `,"seq":`...), s.Seq, 10)
}

func appendOptional(b []byte, key, text string) []byte {
	if text == "" {
		return b
	}
	return AppendString(append(b, key...), text)
}

// appendTime writes RFC 3339 with six decimals, so that times sort as text.
func appendTime(b []byte, unixNano int64) []byte {
	if unixNano == 0 {
		return append(b, "null"...)
	}
	t := time.Unix(0, unixNano).UTC()
	year, month, day := t.Date()
	hour, minute, second := t.Clock()
	micros := t.Nanosecond() / 1e3
	b = append(b, `"YYYY-MM-DDThh:mm:ss.uuuuuuZ"`...)
	text := (*[28]byte)(b[len(b)-28:])
	put := func(at, twoDigits int) {
		text[at], text[at+1] = '0'+byte(uint(twoDigits)/10), '0'+byte(uint(twoDigits)%10)
	}
	put(0, year/100)
	put(2, year%100)
	put(5, int(month))
	put(8, day)
	put(11, hour)
	put(14, minute)
	put(17, second)
	put(20, micros/1e4)
	put(22, micros/100%100)
	put(24, micros%100)
	return b
}

// AppendValue appends a published value as JSON. Bytes are written in base64.
func AppendValue(b []byte, v core.Value) []byte {
	switch v.Kind {
	case core.KindBool:
		return strconv.AppendBool(b, v.Bits != 0)
	case core.KindInt:
		return strconv.AppendInt(b, int64(v.Bits), 10)
	case core.KindUint:
		return strconv.AppendUint(b, v.Bits, 10)
	case core.KindFloat32:
		return appendFloat(b, v.Float(), 32)
	case core.KindFloat64:
		return appendFloat(b, v.Float(), 64)
	case core.KindString:
		return AppendString(b, string(v.Data))
	case core.KindBytes:
		return append(base64.StdEncoding.AppendEncode(append(b, '"'), v.Data), '"')
	case core.KindJSON:
		return append(b, v.Data...)
	default:
		return append(b, "null"...)
	}
}

func appendFloat(b []byte, f float64, size int) []byte {
	format := byte('f')
	if abs := math.Abs(f); abs != 0 && (abs < 1e-6 || abs >= 1e21) {
		format = 'e'
	}
	return strconv.AppendFloat(b, f, format, -1, size)
}

// AppendString appends text as a JSON string. Bytes that are not UTF-8 become U+FFFD.
func AppendString(b []byte, text string) []byte {
	const hex = "0123456789abcdef"
	b = append(b, '"')
	plain := 0
	for plain < len(text) && text[plain] >= ' ' && text[plain] < 0x7F && text[plain] != '"' && text[plain] != '\\' {
		plain++
	}
	b = append(b, text[:plain]...)
	for _, r := range text[plain:] {
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case r < ' ' || r >= 0x7F && r < 0xA0: // control codes, which a terminal would obey
			b = append(b, '\\', 'u', '0', '0', hex[r>>4], hex[r&15])
		default:
			b = utf8.AppendRune(b, r)
		}
	}
	return append(b, '"')
}
