// Package canopen is the gateway's side of CANopen (CiA 301), and the simulator's nodes.
//
// A CANopen node has an id from 1 to 127, and keeps its values in an object dictionary,
// where an index and a subindex name each object. The node's id is a part of its frames' ids:
//
//	000         NMT        a master starts, stops or resets a node
//	080         SYNC       synchronous PDOs are exchanged now
//	080 + node  emergency  an error has come or gone
//	180 + node  TPDO       the node sends the values of some objects; also 280, 380 and 480
//	200 + node  RPDO       the node is sent the values of some objects; also 300, 400 and 500
//	580 + node  SDO        the node answers a request
//	600 + node  SDO        a client reads or writes one object; see package sdo
//	700 + node  heartbeat  the node's state, or that it has just booted
//
// A PDO has no header, so only the node's mapping tells which objects it holds. The gateway takes the
// mapping from an EDS or DCF file (package eds), and compares it with the node's before it trusts it.
// A node exchanges PDOs only in the operational state, and answers SDO requests unless it is stopped.
//
// [Protocol] checks the settings and plans a node for each device that has a node id. Its machine
// then runs a session for each node on the bus thread, and allocates nothing. RPDOs and SYNC are
// ordinary messages of the bus's model, so the driver sends them as it sends any other frame.
//
// docs/connect/can/canopen.md has what most users need. The rest of this comment has the rarer cases.
//
// # The check of a PDO
//
// The transmission types 254 and 255 count as the same. The aborts 0x06020000, 0x06090011, 0x06010000 and
// 0x06010001 mean that the mapping is fixed. After any other abort, or no answer, the gateway asks again after
// four timeouts, and that pause doubles up to a minute. Of the frames that come during the check, only the
// latest is published. A PDO that is shorter than its mapping gives no value.
//
// With "sdo: false", a PDO that another client has set up differently stays unused through
// a restart of the node, because the node may have stored the new value.
//
// # SDO
//
// Variables of one object share its reads. An answer must have the index and subindex that were asked for, and
// segments the right toggle bit and total length. An integer of another width than its type is taken only if that
// leaves no doubt about its value. The gateway drops its own transfer if another client puts the answers in doubt.
// A bus names 32 manufacturer-specific abort codes in reasons, and the frame view shows any others.
//
// After lost frames, the gateway reads the error register and the objects of each PDO of type 0, 254 or 255 again.
//
// # The heartbeat
//
// Without heartbeat_period, the gateway measures the heartbeat's period or reads
// object 0x1017, and notices if the heartbeat is switched off.
//
// # The timing proof
//
// SYNC and synchronous PDOs count in the SYNC period or its multiple, and an event PDO in its inhibit time or else
// its event timer. A polled object counts in every period, with as many segments as its size allows, as if no PDO
// brought it. A heartbeat counts in heartbeat_period, or the file's, or else once a second. Emergencies, start commands
// and probes count once a second for each node. Commands and the reads at a node's start are left out. Their ids are
// less urgent than the default ids of SYNC, emergencies and PDOs.
//
// # Simulation
//
// A node with "start: true" waits to be started, and others start by themselves.
// Without a sync setting, the nodes act as if another master sent SYNC.
package canopen
