// Package detect scores what agents do and responds to attacks, as chapter 06
// of the Never-Leak Protocol describes.
package detect
