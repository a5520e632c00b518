package command

import (
	"sync"

	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
)

// orphans are the commands of an earlier uplink process, until their uplinks connect and claim them.
type orphans struct {
	mutex    sync.Mutex
	byOrigin map[string][]orphan
}

type orphan struct {
	request uplink.Request
	result  chan []byte
}

// adopt returns where the command's result goes.
func (o *orphans) adopt(request uplink.Request) (answer func(result []byte)) {
	results := make(chan []byte, 1)
	o.byOrigin[request.Origin] = append(o.byOrigin[request.Origin], orphan{request, results})
	return func(result []byte) { results <- result }
}

// Resume implements uplink.Gateway.
func (o *orphans) Resume(origin string, claim func(uplink.Request) func(result []byte)) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	for _, each := range o.byOrigin[origin] {
		answer := claim(each.request)
		go func() { answer(<-each.result) }()
	}
	delete(o.byOrigin, origin)
}
