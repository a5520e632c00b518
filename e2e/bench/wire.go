package main

import (
	"bytes"
	"compress/gzip"
	"io"
	"net"
	"sync/atomic"

	paho "github.com/eclipse/paho.mqtt.golang"
	"github.com/klauspost/compress/zstd"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// A countingProxy passes TCP connections on to a broker, and counts their bytes in both directions.
type countingProxy struct {
	url   string
	bytes atomic.Int64
}

func (r *run) newCountingProxy(broker *testenv.Broker) *countingProxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	r.Cleanup(func() { _ = listener.Close() })
	p := &countingProxy{url: "mqtt://" + listener.Addr().String()}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", broker.Address)
			if err != nil {
				_ = client.Close()
				continue
			}
			go p.pass(client, server)
			go p.pass(server, client)
		}
	}()
	return p
}

func (p *countingProxy) pass(to, from net.Conn) {
	_, _ = io.Copy(to, io.TeeReader(from, p)) // it ends when either side has gone
	_ = to.Close()
}

func (p *countingProxy) Write(passed []byte) (int, error) {
	p.bytes.Add(int64(len(passed)))
	return len(passed), nil
}

// measureWire counts all that passes between the gateway and its broker during the Modbus work.
func measureWire(r *run) {
	decoder, err := zstd.NewReader(nil)
	r.must(err)
	r.Cleanup(decoder.Close)
	r.recordWire("none", func(payload []byte) ([]byte, error) { return payload, nil })
	r.recordWire("gzip", gunzip).atMost(12)
	r.recordWire("zstd", func(payload []byte) ([]byte, error) { return decoder.DecodeAll(payload, nil) }).atMost(12)
}

func (r *run) recordWire(compression string, decompress func([]byte) ([]byte, error)) *figure {
	w := &modbusWork{server: r.startModbusServer(r.modbusDevices()), broker: testenv.Mosquitto(r), received: &seqChecker{}}
	r.subscribe(w.broker, batchTopic, func(m paho.Message) {
		if text, err := decompress(m.Payload()); err == nil { // the samples of any other batch count as not delivered
			w.received.takeBatch(text)
		}
	})
	proxy := r.newCountingProxy(w.broker)
	g := r.startGateway("url: "+proxy.url+", format: batch, compression: "+compression, w.yaml())
	defer g.Kill()
	r.awaitRegisters(w)
	r.warmUp()

	bytesBefore, samplesBefore := proxy.bytes.Load(), w.received.good.Load()
	used := g.usage(r.length)
	testenv.Eventually(r, "a sample", func() bool { return w.received.good.Load() > samplesBefore })
	size := float64(proxy.bytes.Load()-bytesBefore) / float64(w.received.good.Load()-samplesBefore)
	r.record("CPU, "+compression, used.cpu, "%")
	r.record("PSS, "+compression, used.memory, " MB")
	r.record("registers not delivered, "+compression, r.missing(w.received, r.stopModbusServer(w.server)), "").check()
	return r.record("bytes for each sample, "+compression, size, "")
}

func gunzip(payload []byte) ([]byte, error) {
	reader, err := gzip.NewReader(bytes.NewReader(payload))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(reader)
}
