package tagimport

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/internal/lazy"
)

// This file has the forms that other programs export.

// rowByRow is the start of a form whose rows are independent. The titles are those of its columns of numbers.
func rowByRow(convert rowConverter, numbers ...string) func(*conversion) (rowConverter, error) {
	return func(c *conversion) (rowConverter, error) {
		c.findDecimals(numbers...)
		return convert, nil
	}
}

var kepware = form{
	name:     "Kepware",
	isHeader: func(t titles) bool { return t.has("tagname", "address", "datatype", "clientaccess") },
	start:    rowByRow(kepwareTag, "rawlow", "rawhigh", "scaledlow", "scaledhigh"),
}

// kepwareAddress matches 40001, a bit as 40001.3, and a string with its length and byte order as 40001.10H.
var kepwareAddress = lazy.Regexp(`^(\d{1,6})(?:\.(\d{1,3})([HL])?)?$`)

func kepwareTag(r row) (*tag, error) {
	t := &tag{name: r.text("tagname"), description: r.text("description"), unit: r.text("engunits"), base: "modicon"}
	parts := kepwareAddress().FindStringSubmatch(strings.ToUpper(r.text("address")))
	if parts == nil {
		return nil, badAddress(r.text("address"))
	}
	typeName := fold(r.text("datatype"))
	t.typ = cmp.Or(map[string]string{"long": "int32", "bcd": "bcd16"}[typeName], typeNames[typeName])
	if t.typ == "" {
		return nil, badType(r.text("datatype"))
	}
	milliseconds, err := r.number("scanrate")
	t.period = time.Duration(min(milliseconds, math.MaxInt32) * float64(time.Millisecond))
	return t, cmp.Or(err, t.setAddress(parts[1]), t.setSuffix(parts[2], parts[3]),
		t.setAccess(r.text("clientaccess")), kepwareScaling(r, t))
}

// setSuffix reads what follows the point in an address: a bit, or a string's length and the letter of its layout.
func (t *tag) setSuffix(number, letter string) error {
	switch {
	case t.typ == "string" && number != "":
		t.size, _ = strconv.Atoi(number)
		t.layout = map[string]string{"L": "swapped", "D": "low", "E": "high"}[letter]
	case t.typ == "bool" && letter == "":
		t.bit = number
	case number != "":
		return fmt.Errorf("an address with .%s%s does not suit the type %s", number, letter, t.typ)
	}
	return nil
}

func kepwareScaling(r row, t *tag) error {
	switch scaling := r.text("scaling"); fold(scaling) {
	case "", "none":
		return nil
	case "linear":
	default:
		return fmt.Errorf("the scaling %s is not linear", quote(scaling))
	}
	var points []any
	for _, title := range []string{"rawlow", "rawhigh", "scaledlow", "scaledhigh"} {
		number, err := r.number(title)
		if err != nil || r.text(title) == "" {
			return cmp.Or(err, errors.New("linear scaling needs Raw Low, Raw High, Scaled Low and Scaled High"))
		}
		if strings.HasPrefix(title, "scaled") && isSet(r.text("negatevalue")) {
			number = 0 - number // which, unlike -number, does not give -0
		}
		points = append(points, formatNumber(number))
	}
	t.twoPoints = fmt.Sprintf("{raw: [%s, %s], value: [%s, %s]}", points...)
	if low, high := r.text("clamplow"), r.text("clamphigh"); isSet(low) || isSet(high) {
		r.notef(r.Number, "the value is not clamped; to mark it bad outside its range, add the key valid")
	}
	return nil
}

func isSet(cell string) bool { return cell == "1" || fold(cell) == "true" || fold(cell) == "yes" }

var neuron = form{
	name:     "Neuron",
	isHeader: func(t titles) bool { return t.has("group", "name", "address", "attribute", "type") },
	start:    rowByRow(neuronTag, "decimal", "bias"),
}

// neuronAddress matches the unit, the table's digit and the number, and then perhaps .bit, .lengthH or #order.
var neuronAddress = lazy.Regexp(`^(\d{1,3})!([0134])(\d{1,5})(?:\.(\d{1,3})([HLDE])?)?(?:#([BL]{1,2}))?$`)

func neuronTag(r row) (*tag, error) {
	parts := neuronAddress().FindStringSubmatch(strings.ToUpper(r.text("address")))
	if parts == nil {
		return nil, badAddress(r.text("address"))
	}
	t := &tag{
		name: r.text("name"), description: r.text("description"), typ: typeNames[fold(r.text("type"))],
		device: parts[1], table: tablesByDigit[parts[2][0]],
		order: map[string]string{"LL": "ABCD", "LB": "BADC", "BL": "CDAB", "BB": "DCBA"}[parts[6]],
	}
	t.address, _ = strconv.Atoi(parts[3])
	if t.typ == "" {
		return nil, badType(r.text("type"))
	}
	if len(parts[6]) == 1 {
		t.order = map[string]string{"L": "ABCD", "B": "DCBA"}[parts[6]]
	}
	var badFactor, badOffset error
	t.factor, badFactor = r.number("decimal")
	t.offset, badOffset = r.number("bias")
	return t, cmp.Or(badFactor, badOffset, t.setSuffix(parts[4], parts[5]), t.setAccess(r.text("attribute")))
}

const victronName = "Victron"

var victron = form{
	name:     victronName,
	isHeader: func(t titles) bool { return t.has("dbusservicename", "address", "type", "scalefactor") },
	start:    rowByRow(victronTag, "scalefactor"),
}

var victronString = lazy.Regexp(`^(?i:string) ?\[(\d{1,3})\]$`)

func victronTag(r row) (*tag, error) {
	service, path := strings.TrimPrefix(r.text("dbusservicename"), "com.victronenergy."), r.text("dbusobjpath")
	t := &tag{
		name: service + "/" + cmp.Or(path, r.text("description")), label: r.text("description"),
		description: r.text("remarks"), device: service, table: "holding", typ: typeNames[fold(r.text("type"))],
	}
	if isReserved(t.label) || isReserved(path) {
		return nil, errReserved
	}
	if parts := victronString().FindStringSubmatch(r.text("type")); parts != nil {
		registers, _ := strconv.Atoi(parts[1])
		t.typ, t.size = "string", 2*registers
	}
	if t.typ == "" {
		return nil, badType(r.text("type"))
	}
	t.setUnit(r.text("dbusunit"))
	divisor, err := r.number("scalefactor")
	if divisor != 0 {
		t.scale = 1 / divisor
	}
	return t, cmp.Or(err, t.setAddress(r.text("address")), t.setAccess(r.text("writable")))
}

var ioBroker = form{
	name:     "ioBroker",
	isHeader: func(t titles) bool { return t.has("address", "name", "role", "room") },
	start:    rowByRow(ioBrokerTag, "factor", "offset"),
}

var (
	ioBrokerType = lazy.Regexp(`^(.+)(be|le|sw|sb)$`)
	// powerOfTen matches the one formula that is understood, without its spaces. No formula is ever run.
	powerOfTen = lazy.Regexp(`^x\*Math\.pow\(10,sf\[['"]?(\d+)['"]?\]([-+]\d{1,2})?\);?$`)
)

func ioBrokerTag(r row) (*tag, error) {
	t := &tag{name: r.text("name"), description: r.text("description"), unit: r.text("unit"), device: r.text("deviceid")}
	t.notPolled = r.text("poll") != "" && !isSet(r.text("poll"))
	typeName := fold(r.text("type"))
	switch parts := ioBrokerType().FindStringSubmatch(typeName); {
	case !r.titles.has("type"): // the lists of coils and discrete inputs
		t.typ = "bool"
	case typeName == "string", typeName == "stringle":
		registers, _ := strconv.ParseUint(r.text("len"), 10, 16)
		t.typ, t.size, t.layout = "string", 2*int(registers), map[string]string{"stringle": "swapped"}[typeName]
	case parts != nil && numberSizes[typeNames[parts[1]]] > 0:
		t.typ = typeNames[parts[1]]
		t.order = map[string]string{"be": "ABCD", "le": "DCBA", "sw": "CDAB", "sb": "BADC"}[parts[2]]
	default:
		return nil, badType(r.text("type"))
	}
	var badFactor, badOffset error
	t.scale, badFactor = r.number("factor")
	t.offset, badOffset = r.number("offset")
	return t, cmp.Or(badFactor, badOffset, t.setAddress(r.text("address")), t.setFormula(r.text("formula")))
}

func (t *tag) setFormula(formula string) error {
	if formula == "" {
		return nil
	}
	parts := powerOfTen().FindStringSubmatch(strings.ReplaceAll(formula, " ", ""))
	if parts == nil {
		return fmt.Errorf("the formula %s is more than a power of ten from another register", quote(formula))
	}
	if t.scale != 0 && t.scale != 1 || t.offset != 0 {
		return errors.New("it has a formula and also a factor or an offset")
	}
	exponent, _ := strconv.Atoi(parts[2])
	t.scaleAddress, t.scale = parts[1], math.Pow10(exponent)
	return nil
}

// A modpoll list has no header. It starts with a device row, and each poll row describes the ref rows below it.
var modpoll = form{
	name: "modpoll",
	isHeader: func(t titles) bool {
		return len(t) >= 3 && t[0] == "device" && decimalAddress().MatchString(t[2])
	},
	start: func(c *conversion) (rowConverter, error) {
		c.titles, c.decimals = nil, c.table.Decimals(modpollScaleColumn)
		list := &modpollList{device: c.table.Header.Cell(1)}
		return list.convert, nil
	},
}

const modpollScaleColumn = 6

// A modpollList holds what the latest device and poll rows said.
type modpollList struct{ device, table, order string }

var modpollString = lazy.Regexp(`^string(\d{1,3})$`)

func (m *modpollList) convert(r row) (*tag, error) {
	switch fold(r.Cell(0)) {
	case "device":
		*m = modpollList{device: r.Cell(1)}
		return nil, nil
	case "poll":
		m.table = tableNames[fold(r.Cell(1))]
		m.order = map[string]string{"bebe": "ABCD", "lebe": "BADC", "bele": "CDAB", "lele": "DCBA"}[fold(r.Cell(4))]
		return nil, nil
	case "ref":
		return m.reference(r)
	default:
		return nil, errors.New("it starts with none of device, poll and ref")
	}
}

func (m *modpollList) reference(r row) (*tag, error) {
	if m.table == "" {
		return nil, errors.New("no poll row above it names a table")
	}
	typeName := fold(r.Cell(3))
	t := &tag{
		name: r.Cell(1), unit: r.Cell(5), typ: typeNames[typeName],
		device: m.device, table: m.table, order: m.order, base: "0",
	}
	if parts := modpollString().FindStringSubmatch(typeName); parts != nil {
		t.typ = "string"
		t.size, _ = strconv.Atoi(parts[1])
	}
	address, bit, hasBit := strings.Cut(r.Cell(2), ":")
	switch {
	case t.typ == "":
		return nil, badType(r.Cell(3))
	case hasBit && (t.typ != "bool" || !decimalAddress().MatchString(bit)):
		return nil, badAddress(r.Cell(2))
	case r.Cell(modpollScaleColumn+1) != "":
		return nil, errors.New("it has a cell after its scale; put quotes around a cell that holds the separator")
	}
	var err error
	t.bit = bit
	t.factor, err = r.numberAt(modpollScaleColumn)
	return t, cmp.Or(err, t.setAddress(address), t.setAccess(r.Cell(4)))
}
