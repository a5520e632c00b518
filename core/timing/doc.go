// Package timing bounds response times on fieldbuses, in exact integer arithmetic.
package timing
