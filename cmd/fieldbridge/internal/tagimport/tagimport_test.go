package tagimport

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const kepwareList = `Tag Name,Address,Data Type,Client Access,Scan Rate,Scaling,Raw Low,Raw High,Scaled Low,Scaled High
=Tank.Level,400011,Float,R/W,500,Linear,0,4000,0,100
Run,30002.3,Boolean,R/W,500
Run,40020.6L,String,RO,500
Array,40030 [4],Word,RO,500
Wrong,00001,Word,RO,500`

const ioBrokerList = "_address\tname\ttype\tlen\tformula\trole\troom\n" +
	"7\tEnergie\tuint32sw\t2\tx * Math.pow(10, sf['9'] - 3)\n9\tsf\tint16be\t1\n10\tother\tint16be\t1\tx*x\n"

const modpollRows = "device,d,1\npoll,input_register,5,2,BE_LE\nref,power,5,int32,r,kW,100\n"

func TestForms(t *testing.T) {
	for _, c := range []struct {
		list    string
		options Options
		want    string
		skipped string
	}{
		{kepwareList, Options{ByteOrder: "CDAB"},
			`name,label,holding,input,type,size,bit,byte_order,layout,range,period,writable
Tank_Level,'=Tank.Level,10,,float32,,,CDAB,,"{raw: [0, 4000], value: [0, 100]}",500ms,yes
Run,Run,,1,bool,,3,,,,500ms,
Run_2,Run,19,,string,6,,,swapped,,500ms,
`, "[5 6]"},
		{"group,name,address,attribute,type,decimal\ng,a,1!400002#BL,Read Write,FLOAT,0.5\n",
			Options{Base: "1", Factors: "multiply"},
			"name,label,holding,type,byte_order,scale,period,writable\na,a,1,float32,CDAB,0.5,1s,yes\n", "[]"},
		{"Note\ndbus-service-name;description;Address;Type;Scalefactor;dbus-obj-path;dbus-unit\n" +
			"com.victronenergy.tank;Level;3;uint16;-10;/Level;%\ncom.victronenergy.tank;RESERVED;4-5\n" +
			"com.victronenergy.tank;State;6;uint16;1;/State;\"0=Off;1=On, hot\"\n", Options{Base: "0"},
			"name,label,holding,type,unit,scale,texts,period\ntank_Level,Level,3,uint16,%,-0.1,,1s\n" +
				`tank_State,State,6,uint16,,,"{0: ""Off"", 1: ""On, hot""}",1s` + "\n", "[4]"},
		{ioBrokerList, Options{Base: "0", Table: "input"}, "name,label,input,type,byte_order,scale,scale_from,period\n" +
			"Energie,Energie,7,uint32,CDAB,0.001,sf,1s\nsf,sf,9,int16,ABCD,,,1s\n", "[4]"},
		{modpollRows, Options{Factors: "divide"},
			"name,label,input,type,byte_order,unit,scale,period\npower,power,5,int32,CDAB,kW,0.01,1s\n", "[]"},
		{"Address,Register,Action,Size,Type,Units,Description\n0010,17,R,1,UInt,°C,Oil temp\n001A,27,R/W,4,UTF8,-,Site\n",
			Options{Table: "holding"}, "\ufeffname,label,holding,type,size,unit,period,writable\n" +
				"Oil_temp,Oil temp,16,uint16,,°C,1s,\nSite,Site,26,string,8,,1s,yes\n", "[]"},
	} {
		c.options.Period = time.Second
		result, err := Convert("list", []byte(c.list), c.options)
		if err != nil {
			t.Errorf("%.30q: %v", c.list, err)
			continue
		}
		var skipped []int
		for _, problem := range result.Skipped {
			skipped = append(skipped, problem.At.Line)
		}
		if string(result.CSV) != c.want || fmt.Sprint(skipped) != c.skipped {
			t.Errorf("%s gives\n%s%v\nwant\n%s%s", result.Form, result.CSV, result.Skipped, c.want, c.skipped)
		}
	}
}

func TestWhatIsOpenIsAskedFor(t *testing.T) {
	for list, want := range map[string][]string{
		kepwareList:                              {"--byte-order"},
		ioBrokerList:                             {"--base", "--table"},
		modpollRows:                              {"--factors"},
		"Name,Address,Type,Gain\na,40001,U32,10": {"--base", "--table", "--byte-order", "--factors"},
		"Name,Address,Type\na,0010,U16\nb,001A,U16":                                   {"looks like hex"},
		"group,name,address,attribute,type\ng,a,1!41,Read,INT16\ng,b,2!41,Read,INT16": {"--device", "--base"},
	} {
		_, err := Convert("list", []byte(list), Options{})
		lines := strings.Split(fmt.Sprint(err), "\n")
		for i, flag := range want {
			if len(lines) != len(want) || !strings.Contains(lines[i], flag) {
				t.Errorf("%.30q gives %v, want %q", list, err, want)
				break
			}
		}
	}
}

func TestCorpus(t *testing.T) {
	folder := os.Getenv("FIELDBRIDGE_CORPUS")
	if folder == "" {
		t.Skip("FIELDBRIDGE_CORPUS names no folder with public lists in tag-lists")
	}
	options := Options{Base: "0", Table: "holding", ByteOrder: "ABCD", Factors: "divide", Period: time.Minute}
	for name, want := range map[string]string{
		"kepware-modbus.csv":         "20 converted, 0 skipped",
		"kepware-siemens.csv":        "no row is a Modbus variable",
		"neuron-template.xlsx":       `:2: skipped: "tagAddress" is not one Modbus address`,
		"iobroker-solaredge.tsv":     "49 converted, 0 skipped",
		"modpoll-huawei-sun2000.csv": "39 converted, 0 skipped",
		"victron-register-list.xlsx": "946 converted, 56 skipped",
	} {
		data, err := os.ReadFile(filepath.Join(folder, "tag-lists", name))
		if err != nil {
			t.Fatal(err)
		}
		result, err := Convert(name, data, options)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprintf("%d converted, %d skipped", result.Variables, len(result.Skipped))
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}

func FuzzConvert(f *testing.F) {
	for _, list := range []string{kepwareList, ioBrokerList, modpollRows, "Name;Address;Type;Size\na;0x10;string;2"} {
		f.Add(list)
	}
	f.Fuzz(func(t *testing.T, list string) {
		options := Options{Base: "1", Table: "holding", ByteOrder: "CDAB", Factors: "divide", Period: time.Second}
		result, err := Convert("list", []byte(list), options)
		if err == nil && strings.Count(string(result.CSV), "\n") != result.Variables+1 {
			t.Errorf("%d variables are written as %q", result.Variables, result.CSV)
		}
	})
}

func TestARangeOfValuesSharesItsName(t *testing.T) {
	const want = `{0: "Off", 51: "Fault", 53: "Fault", 52: "On"}`
	if got := textsOf("0=Off;51-53=Fault;52=On"); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
