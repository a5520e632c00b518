// A libmodbus server that plays one device on each of the given loopback ports, for one client each.
//
//	changing_registers PORT...
//
// A device has 1,000 holding registers. They start at random values, and each read changes those that it covers.
// When its standard input ends, the server prints how many registers it has served, and exits.
#include <errno.h>
#include <modbus/modbus.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>

enum { REGISTERS = 1000, MAX_DEVICES = 100, MAX_STEP = 16 };

struct device {
	modbus_t *server;
	modbus_mapping_t *tables;
	int listener;
};

static long served;

// answer serves one request, and returns 0 if the client has gone.
static int answer(struct device *d) {
	uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
	int size = modbus_receive(d->server, request);
	if (size <= 0) {
		return size == 0;
	}
	const uint8_t *pdu = request + modbus_get_header_length(d->server);
	int first = MODBUS_GET_INT16_FROM_INT8(pdu, 1) & 0xFFFF, count = MODBUS_GET_INT16_FROM_INT8(pdu, 3) & 0xFFFF;
	for (int i = first; i < first + count && i < REGISTERS; i++) {
		d->tables->tab_registers[i] += 1 + rand() % MAX_STEP;
	}
	if (count > 2) { // a shorter read only asks whether the device is there
		served += count;
	}
	return modbus_reply(d->server, request, size, d->tables) >= 0;
}

int main(int argc, char **argv) {
	int count = argc - 1;
	if (count > MAX_DEVICES) {
		return 2;
	}
	struct device devices[MAX_DEVICES];
	struct pollfd waits[MAX_DEVICES + 1];
	for (int i = 0; i < count; i++) {
		struct device *d = &devices[i];
		d->server = modbus_new_tcp("127.0.0.1", atoi(argv[1 + i]));
		d->tables = modbus_mapping_new(0, 0, REGISTERS, 0);
		d->listener = modbus_tcp_listen(d->server, 4);
		if (d->listener < 0) {
			fprintf(stderr, "%s\n", modbus_strerror(errno));
			return 1;
		}
		for (int r = 0; r < REGISTERS; r++) {
			d->tables->tab_registers[r] = rand();
		}
		waits[i] = (struct pollfd){.fd = d->listener, .events = POLLIN};
	}
	waits[count] = (struct pollfd){.fd = 0, .events = POLLIN};
	fprintf(stderr, "listening\n");

	while (poll(waits, count + 1, -1) >= 0 && !waits[count].revents) {
		for (int i = 0; i < count; i++) {
			struct device *d = &devices[i];
			if (!waits[i].revents) {
				continue;
			}
			if (waits[i].fd == d->listener) {
				waits[i].fd = modbus_tcp_accept(d->server, &d->listener);
			} else if (!answer(d)) {
				modbus_close(d->server);
				waits[i].fd = d->listener;
			}
		}
	}
	printf("%ld\n", served);
	return 0;
}
