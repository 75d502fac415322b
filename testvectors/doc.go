// Package testvectors runs published test vectors through the module's code.
// It has tests only; README.md in this directory says where to get the files.
package testvectors
