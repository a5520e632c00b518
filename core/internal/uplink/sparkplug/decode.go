package sparkplug

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/fieldbridge/fieldbridge/core"
)

// Limits of one command payload.
const (
	maxCommandSize    = 256 << 10
	maxCommandMetrics = 1024
	maxProperties     = 64
)

var (
	errMalformed = errors.New("the payload is not a Sparkplug B message")
	errTooLarge  = errors.New("the payload is too big: the limits are 256 KB and 1,024 metrics")
)

// A command is a decoded NCMD or DCMD.
type command struct {
	uuid      string
	timestamp uint64
	writes    []write
}

// id names the command for its repeats, or is "". The uuid alone will not do: a host
// may give every payload the same one, to name their schema.
func (c *command) id() string {
	if c.uuid == "" {
		return ""
	}
	const longest = 100 // so that the id stays within its limit
	id := c.uuid
	if len(id) > longest {
		id = fmt.Sprintf("%x", sha256.Sum256([]byte(id)))
	}
	if c.timestamp != 0 {
		id += fmt.Sprint("@", c.timestamp)
	}
	return id
}

// A write is one metric of a command.
type write struct {
	name       string
	alias      uint64
	hasAlias   bool
	historical bool
	value      wireValue
	properties map[string]wireValue
}

// A wireValue is a value whose meaning still depends on a datatype, which a host may leave out.
type wireValue struct {
	datatype datatype
	present  bool
	which    protowire.Number // intValue to bytesValue
	field
}

// A field is the content of one protobuf field.
type field struct {
	wire   protowire.Type
	number uint64
	data   []byte
}

// eachField walks one message. It does not descend by itself, so no input can make it recurse.
func eachField(message []byte, visit func(protowire.Number, field) error) error {
	for len(message) > 0 {
		number, wire, n := protowire.ConsumeTag(message)
		if n < 0 {
			return errMalformed
		}
		message = message[n:]
		f := field{wire: wire}
		switch wire {
		case protowire.VarintType:
			f.number, n = protowire.ConsumeVarint(message)
		case protowire.Fixed64Type:
			f.number, n = protowire.ConsumeFixed64(message)
		case protowire.Fixed32Type:
			var bits uint32
			bits, n = protowire.ConsumeFixed32(message)
			f.number = uint64(bits)
		case protowire.BytesType:
			f.data, n = protowire.ConsumeBytes(message)
		default:
			n = -1
		}
		if n < 0 {
			return errMalformed
		}
		if err := visit(number, f); err != nil {
			return err
		}
		message = message[n:]
	}
	return nil
}

// want refuses a field of another wire type, which would otherwise read as zero.
func (f field) want(wire protowire.Type) error {
	if f.wire != wire {
		return errMalformed
	}
	return nil
}

func decodeCommand(payload []byte) (c command, err error) {
	if len(payload) > maxCommandSize {
		return c, errTooLarge
	}
	err = eachField(payload, func(number protowire.Number, f field) error {
		switch {
		case number == payloadTimestamp:
			c.timestamp = f.number
			return f.want(protowire.VarintType)
		case number == payloadUUID:
			c.uuid = string(f.data)
		case number != payloadMetrics:
			return nil
		case len(c.writes) == maxCommandMetrics:
			return errTooLarge
		default:
			c.writes = append(c.writes, write{})
			if err := c.writes[len(c.writes)-1].decode(f.data); err != nil {
				return err
			}
		}
		return f.want(protowire.BytesType)
	})
	return c, err
}

func (w *write) decode(message []byte) error {
	null := false
	err := eachField(message, func(number protowire.Number, f field) error {
		switch number {
		case metricName:
			w.name = string(f.data)
			return f.want(protowire.BytesType)
		case metricProperties:
			return cmp.Or(f.want(protowire.BytesType), w.decodeProperties(f.data))
		case metricAlias:
			w.alias, w.hasAlias = f.number, true
		case metricDatatype:
			w.value.datatype = datatype(f.number)
		case metricHistorical:
			w.historical = f.number != 0
		case metricNull:
			null = f.number != 0
		default:
			return w.value.set(number-metricValue, f)
		}
		return f.want(protowire.VarintType)
	})
	w.value.present = w.value.present && !null
	return err
}

func (w *write) decodeProperties(message []byte) error {
	var keys []string
	var values []wireValue
	err := eachField(message, func(number protowire.Number, f field) error {
		switch {
		case len(keys)+len(values) == 2*maxProperties:
			return errTooLarge
		case number == propertiesKeys:
			keys = append(keys, string(f.data))
		case number == propertiesValues:
			values = append(values, wireValue{})
			return values[len(values)-1].decodeProperty(f.data)
		}
		return nil
	})
	if err != nil || len(keys) != len(values) || w.properties != nil {
		return cmp.Or(err, errMalformed)
	}
	w.properties = map[string]wireValue{}
	for i, key := range keys {
		w.properties[key] = values[i]
	}
	return nil
}

func (v *wireValue) decodeProperty(message []byte) error {
	return eachField(message, func(number protowire.Number, f field) error {
		if number == propertyDatatype {
			v.datatype = datatype(f.number)
		} else if number-propertyValue <= stringValue {
			return v.set(number-propertyValue, f)
		}
		return nil
	})
}

var valueWires = [...]protowire.Type{
	intValue: protowire.VarintType, longValue: protowire.VarintType, booleanValue: protowire.VarintType,
	floatValue: protowire.Fixed32Type, doubleValue: protowire.Fixed64Type,
	stringValue: protowire.BytesType, bytesValue: protowire.BytesType,
}

// set takes a field if it is one of the value fields.
func (v *wireValue) set(which protowire.Number, f field) error {
	if which < intValue || which > bytesValue {
		return nil
	}
	v.present, v.which, v.field = true, which, f
	return f.want(valueWires[which])
}

// decode returns the value, reading integers by its own datatype or else by the given one.
func (v wireValue) decode(otherwise datatype) (core.Value, error) {
	unsigned := cmp.Or(v.datatype, otherwise).unsigned()
	var value core.Value
	switch {
	case !v.present:
	case v.which <= longValue && unsigned:
		value = core.UintValue(v.number)
	case v.which == intValue && v.number <= math.MaxUint32:
		value = core.IntValue(int64(int32(v.number)))
	case v.which <= longValue:
		value = core.IntValue(int64(v.number))
	case v.which == floatValue:
		value = core.Float32Value(math.Float32frombits(uint32(v.number)))
	case v.which == doubleValue:
		value = core.Float64Value(math.Float64frombits(v.number))
	case v.which == booleanValue:
		value = core.BoolValue(v.number != 0)
	case v.which == bytesValue:
		value = core.BytesValue(v.data)
	case utf8.Valid(v.data):
		value = core.StringValue(v.data)
	default:
		return value, errors.New("the value is not UTF-8 text")
	}
	if math.IsNaN(value.Float()) || math.IsInf(value.Float(), 0) {
		return core.Value{}, errors.New("the value is not a finite number")
	}
	return value, nil
}
