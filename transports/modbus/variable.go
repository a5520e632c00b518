package modbus

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/modbuswire"
	"github.com/fieldbridge/fieldbridge/transports/internal/poller"
)

const (
	addresses = 1 << 16 // in each table
	// maxExponent bounds a scale factor, as SunSpec does. Its marker for "not implemented" lies far outside.
	maxExponent = 10

	reasonBadExponent = "the variable that scale_from names holds no valid power of ten"
)

// resolve returns the location as an extent of one address. The key is the one that was given.
func (l *location) resolve() (e extent, key string, err error) {
	var keys []string
	for i, address := range [...]*uint16{l.Coil, l.Discrete, l.Holding, l.Input} {
		if address != nil {
			e = extent{modbuswire.Coil + modbuswire.Table(i), int(*address), 1}
			keys = append(keys, e.table.String())
		}
	}
	if l.Modicon != nil {
		table, address, ok := modbuswire.FromModicon(*l.Modicon)
		if !ok {
			return extent{}, "modicon", fmt.Errorf("modicon %d is in no table: coils start at 1, discrete inputs at "+
				"10001, input registers at 30001 and holding registers at 40001", *l.Modicon)
		}
		e, keys = extent{table, int(address), 1}, append(keys, "modicon")
	}
	switch len(keys) {
	case 0:
		return extent{}, "holding", errors.New("give its address as holding, input, coil, discrete or modicon")
	case 1:
		return e, keys[0], nil
	default:
		return extent{}, keys[1], fmt.Errorf("give only one of %s", strings.Join(keys, " and "))
	}
}

// prepare sets the variable's field, and the members of core.Variable that follow from it.
// The field's table stays zero if the settings give no usable field.
func (v *variable) prepare(d *deviceSettings, problems *core.Problems) {
	rules := poller.Rules{Problems: problems, At: v.At, Name: d.Name + "/" + v.Name}
	typeName, bcd := strings.CutPrefix(v.WireType, "bcd")
	if bcd {
		typeName = "uint" + typeName
	}
	if v.Type.UnmarshalText([]byte(typeName)) != nil {
		return // the decoder has reported the type
	}
	v.WriteOnly = v.NeverRead
	place, key, err := v.resolve()
	if err != nil {
		rules.Refuse(true, key, err.Error())
		return
	}
	f := field{extent: place, kind: v.Type.Kind(), order: cmp.Or(v.ByteOrder, d.ByteOrder), bcd: bcd}
	v.measure(&f)
	before := len(*problems)
	v.checkField(&f, rules)
	rules.Refuse(f.end() > addresses, key, "the value would end beyond address 65535")
	rules.Refuse(!f.table.Bits() && d.MaxRegisters > 0 && f.count > d.MaxRegisters, "type", fmt.Sprintf(
		"its %d registers must be read in one request, and max_registers is %d", f.count, d.MaxRegisters))
	v.checkWriting(&f, d, rules)
	if len(*problems) > before {
		return
	}
	v.field = f
	if v.Type.Numeric() && int(f.width) < 8*v.Type.Size() {
		v.Bits = int(f.width)
	}
}

// measure works out how many registers and bits the variable takes.
func (v *variable) measure(f *field) {
	switch {
	case f.table.Bits():
	case f.textual():
		f.length, f.layout = uint16(v.Size), textLayoutOf(v.Layout)
		f.count = max(f.position(v.Size-1)/2+1, 1)
		if v.Padding == "space" {
			f.padding = ' '
		}
	default:
		f.count, f.width = (v.Type.Size()+1)/2, cmp.Or(v.Width, uint8(8*v.Type.Size()))
		if v.Bit != nil {
			f.shift = uint8(*v.Bit)
		}
		if v.Type == core.Bool {
			f.width = 16 // any number but 0 is true
			if v.Bit != nil {
				f.width = 1
			}
		}
	}
}

func (v *variable) checkField(f *field, rules poller.Rules) {
	integer := (f.kind == core.KindInt || f.kind == core.KindUint) && !f.bcd
	refuse := rules.Refuse
	refuse(f.table.Bits() && v.Type != core.Bool, "type", "a coil or a discrete input is one bit, so its type is bool")
	refuse(f.textual() && v.Size == 0, "type", "give size, which is the number of characters or bytes")
	refuse(!f.textual() && v.Layout != "", "layout", "layout applies only to the types string and bytes")
	refuse(v.Type != core.String && v.Padding != "", "padding", "padding applies only to strings")
	refuse(f.textual() && v.ByteOrder != "", "byte_order",
		"byte_order applies only to numbers; for text with swapped bytes, use layout: swapped")
	switch {
	case v.Bit != nil && f.table.Bits():
		refuse(true, "bit", "bit applies only to registers")
	case v.Bit != nil && !integer && v.Type != core.Bool:
		refuse(true, "bit", "bit applies only to bool and the binary integer types")
	case v.Width != 0 && !integer:
		refuse(true, "bits", "bits applies only to the binary integer types")
	case int(v.Width) > 8*v.Type.Size():
		refuse(true, "bits", fmt.Sprintf("a %s has only %d bits", v.Type, 8*v.Type.Size()))
	case v.Type == core.Bool && f.shift > 15:
		refuse(true, "bit", "a register has the bits 0 to 15; give the address of the register that holds this bit")
	case int(f.shift+f.width) > 16*f.count:
		refuse(true, "bit", fmt.Sprintf("%d bits from bit %d do not fit in %d; give its width as bits",
			f.width, f.shift, 16*f.count))
	}
}

func (v *variable) checkWriting(f *field, d *deviceSettings, rules poller.Rules) {
	refuse := rules.Refuse
	refuse(v.NeverRead && !v.Writable, "write_only", "write_only needs writable: true")
	refuse(v.NeverRead && v.Period != 0, "period", "a write_only variable is never read, so it has no period")
	if !v.Writable {
		return
	}
	refuse(!f.table.Writable(), "writable", "only holding registers and coils can be written")
	refuse(v.ScaleFrom != "", "writable", "a variable with scale_from cannot be written, because the scale may "+
		"change; to write the register, add a variable with a fixed scale")
	refuse(f.count > modbuswire.MaxWriteRegisters, "size",
		fmt.Sprintf("one request writes at most %d registers", modbuswire.MaxWriteRegisters))
	refuse(f.count > 1 && d.WriteWith == "single", "writable",
		"its registers must be written in one request, which write_with: single rules out")
	refuse(v.NeverRead && d.readsBeforeWriting(f), "write_only",
		"writing part of a register needs a read first, unless the device has mask_write: true")
}

// linkExponent finds the variable that scale_from names. The scaled value is a float64, whatever is on the wire.
func (v *variable) linkExponent(byName map[string]*variable, d *deviceSettings, problems *core.Problems) {
	rules := poller.Rules{Problems: problems, At: v.At, Name: d.Name + "/" + v.Name}
	refuse := func(cause string) { rules.Refuse(true, "scale_from", cause) }
	switch exponent := byName[v.ScaleFrom]; {
	case exponent == nil:
		refuse(fmt.Sprintf("scale_from names %q, and the device has no such variable", v.ScaleFrom))
	case exponent.field.table == 0: // its own mistake is reported
	case !v.field.integer():
		refuse("scale_from applies only to integers")
	case !exponent.field.integer() || exponent.ScaleFrom != "" || exponent.NeverRead:
		refuse(exponent.Name + " must be an integer that can be read, with no scale_from of its own")
	case exponent.field.table != v.field.table || v.field.union(exponent.field.extent).count > d.MaxRegisters:
		refuse(fmt.Sprintf("a value and its scale must be read in one request of at most %d registers, "+
			"and these are at %s and %s", d.MaxRegisters, v.field.extent, exponent.field.extent))
	default:
		v.Wire = &core.Variable{Type: v.Type, Bits: v.Bits}
		v.exponent, v.Type, v.Bits = exponent, core.Float64, 0
		exponent.Period = cmp.Or(exponent.Period, v.Period) // it comes with each reading anyway
	}
}

func (f *field) integer() bool { return f.kind == core.KindInt || f.kind == core.KindUint }

// needs returns the addresses that one request must read to give the variable a value.
func (v *variable) needs() extent {
	if v.exponent != nil {
		return v.field.union(v.exponent.field.extent)
	}
	return v.field.extent
}

// value is field.decode with the variable's scale factor applied.
func (v *variable) value(data []byte, start int, scratch []byte) (value core.Value, fault string) {
	value, fault = v.field.decode(data, start, scratch)
	if v.exponent == nil || fault != "" {
		return value, fault
	}
	if err := v.Wire.CheckReading(value); err != nil {
		return core.Value{}, err.Error()
	}
	exponent, fault := v.exponent.field.decode(data, start, nil)
	power := exponent.Float()
	switch {
	case fault != "" || math.Abs(power) > maxExponent || v.exponent.CheckReading(exponent) != nil:
		return core.Value{}, reasonBadExponent
	case power < 0: // dividing gives the float64 nearest to the decimal number, and multiplying by 0.1 does not
		return core.Float64Value(value.Float() / math.Pow10(int(-power))), ""
	default:
		return core.Float64Value(value.Float() * math.Pow10(int(power))), ""
	}
}

// masks reports whether the device's field is written with function 22.
func (d *deviceSettings) masks(f *field) bool { return d.MaskWrite && f.partial() && f.count == 1 }

// readsBeforeWriting reports whether writing the field needs the other bits of its registers from the device.
func (d *deviceSettings) readsBeforeWriting(f *field) bool { return f.partial() && !d.masks(f) }

// write returns the request that writes a value, and builds its data in buffer. If the
// device readsBeforeWriting, old is the contents of the field's registers, and is otherwise nil.
func (d *deviceSettings) write(f *field, value core.Value, old, buffer []byte) modbuswire.Request {
	request := modbuswire.Request{Function: d.writeFunction(f), Address: uint16(f.start), Count: uint16(f.count)}
	if d.masks(f) {
		request.Data = buffer[:4]
		and, or := request.Data[:2], request.Data[2:]
		f.order.PutUint(and, ^f.mask())
		clear(or)
		f.encode(or, f.start, value)
		return request
	}
	request.Data = buffer[:f.size()]
	clear(request.Data)
	copy(request.Data, old)
	f.encode(request.Data, f.start, value)
	return request
}

func (d *deviceSettings) writeFunction(f *field) modbuswire.Function {
	multiple := f.count > 1 || d.WriteWith == "multiple"
	switch {
	case d.masks(f):
		return modbuswire.MaskWrite
	case f.table.Bits() && multiple:
		return modbuswire.WriteCoils
	case f.table.Bits():
		return modbuswire.WriteCoil
	case multiple:
		return modbuswire.WriteRegisters
	default:
		return modbuswire.WriteRegister
	}
}
