package console

import (
	"bufio"
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/console/configtext"
	"github.com/fieldbridge/fieldbridge/core/internal/selection"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/endpoint"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/service"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/topic"
	"github.com/fieldbridge/fieldbridge/core/internal/view"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

func tree(w http.ResponseWriter, _ *http.Request, plant *view.Plant) {
	all := api.Tree{Buses: []api.Branch{}}
	for _, plan := range plant.Config.Buses {
		bus := api.Branch{Name: plan.Bus.Name}
		for _, d := range plan.Devices {
			device := api.Branch{Name: d.Name, Variables: len(d.AllVariables), Lost: plant.Lost(d) != ""}
			bus.Devices = append(bus.Devices, device)
			bus.Variables += device.Variables
			bus.Lost = bus.Lost || device.Lost
		}
		all.Buses = append(all.Buses, bus)
	}
	reply(w, http.StatusOK, all)
}

func (c *Console) configuration(w http.ResponseWriter, r *http.Request) {
	var defaults bool
	if err := readFlag(r.URL.Query(), "defaults", &defaults); err != nil {
		refuse(w, http.StatusBadRequest, "%v", err)
		return
	}
	plant := c.view.Acquire()
	config, err := plant.Whole()
	plant.Release()
	if err != nil {
		refuse(w, http.StatusInternalServerError, "%v", err)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	out := bufio.NewWriterSize(w, 16<<10)
	defer out.Flush()
	configtext.Write(out, config, defaults)
}

func locate(w http.ResponseWriter, r *http.Request, plant *view.Plant) {
	path := r.PathValue("path")
	i := slices.IndexFunc(plant.Config.Variables, func(v *core.Variable) bool { return v.Path == path })
	if i < 0 {
		refuse(w, http.StatusNotFound, "there is no variable %.512q", path)
		return
	}
	config, err := plant.Whole()
	if err != nil {
		refuse(w, http.StatusInternalServerError, "%v", err)
		return
	}
	v := config.Variables[i]
	reply(w, http.StatusOK, api.Location{
		Bus: v.Device.Plan.Bus.Name, DeviceAddress: configtext.DeviceAddress(config, v.Device),
		Address: configtext.VariableAddress(config, v), Topics: topicsOf(config, v),
	})
}

// topicsOf returns where a variable's live samples are published.
func topicsOf(config *core.Config, v *core.Variable) []api.Topic {
	topics := []api.Topic{}
	if v.WriteOnly {
		return topics
	}
	if b := config.Broker; b != nil && b.MQTT != "off" {
		topics = append(topics, api.Topic{Uplink: "embedded MQTT", Topic: topicOn(config, &core.Uplink{}, v, false)})
	}
	if b := config.Broker; b != nil && b.NATS != "off" {
		topics = append(topics, api.Topic{Uplink: "embedded NATS", Topic: topicOn(config, &core.Uplink{}, v, true)})
	}
	for _, u := range config.Uplinks {
		nodes, err := endpoint.Parse(u.URL)
		if err == nil && (selection.Selection{Include: u.Include, Exclude: u.Exclude}).Has(v.Path) {
			topics = append(topics, api.Topic{Uplink: u.Name, Topic: topicOn(config, u, v, nodes[0].NATS())})
		}
	}
	return topics
}

func topicOn(config *core.Config, u *core.Uplink, v *core.Variable, nats bool) string {
	var name string
	switch {
	case u.Service == service.IoTHub:
		return "devices/" + u.ClientID + "/messages/events/"
	case u.Service == service.ThingsBoard:
		return "v1/gateway/telemetry"
	case u.Format == "sparkplug":
		ids := cmp.Or(u.Sparkplug, &core.Sparkplug{})
		group := cmp.Or(ids.Group, strings.ReplaceAll(config.Root, "/", "-"))
		return "spBv1.0/" + group + "/DDATA/" + cmp.Or(ids.Node, config.Name) + "/" + v.Device.Name
	case u.Format == "batch":
		name = config.Root + "/" + config.Name + "/batch"
	default:
		template, _ := topic.Parse(u.Topic, config.Root, config.Name, nats) // the configuration was checked with it
		name = template.Of(v.Path)
	}
	if nats {
		return strings.ReplaceAll(name, "/", ".")
	}
	return name
}
