package main

type timingCommands struct{}
