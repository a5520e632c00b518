// Command minimal is the baseline of the benchmark's modbus row: the least that a Go program must do to poll
// 1,000 registers on each device twice a second, and to publish the batches that the gateway would.
//
//	minimal BROKER DEVICE...
//
// It tracks no staleness, keeps no spool, and ends at the first error.
package main

import (
	"fmt"
	"log"
	"os"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"
	"github.com/simonvetter/modbus"
)

const registers, perRequest, period = 1000, 125, 500 * time.Millisecond

func main() {
	broker := paho.NewClient(paho.NewClientOptions().AddBroker("tcp://" + os.Args[1]))
	if token := broker.Connect(); token.Wait() && token.Error() != nil {
		log.Fatal(token.Error())
	}
	for device, address := range os.Args[2:] {
		go func() { log.Fatal(poll(broker, device, address)) }()
	}
	select {}
}

func poll(broker paho.Client, device int, address string) error {
	client, err := modbus.NewClient(&modbus.ClientConfiguration{URL: "tcp://" + address, Timeout: time.Minute})
	if err != nil {
		return err
	}
	if err := client.Open(); err != nil {
		return err
	}
	var batch []byte
	for seq, ticks := 1, time.Tick(period); ; seq++ {
		batch = append(batch[:0], `{"boot":"abcdefgh","samples":[`...)
		for first := 0; first < registers; first += perRequest {
			values, err := client.ReadRegisters(uint16(first), perRequest, modbus.HOLDING_REGISTER)
			if err != nil {
				return err
			}
			now := time.Now().UTC().Format("2006-01-02T15:04:05.000000Z")
			rest := fmt.Sprintf(`,"quality":"good","time":"%s","seq":%d},`, now, seq)
			for i, value := range values {
				batch = fmt.Appendf(batch, `{"name":"plc%d/r%d","value":%d`, device, first+i, value)
				batch = append(batch, rest...)
			}
		}
		batch = append(batch[:len(batch)-1], "]}"...)
		if token := broker.Publish("fieldbridge/bench/batch", 1, false, batch); token.Wait() && token.Error() != nil {
			return token.Error()
		}
		<-ticks
	}
}
