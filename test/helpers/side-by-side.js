'use strict'

/**
 * Lets up to `jobs` subtests of `parent` overlap, which suits tests that mostly wait.
 * `test` adds such a subtest. `testAlone` adds one that nothing overlaps, for a test that changes the whole process.
 */
function sideBySide (parent, jobs) {
  parent.jobs = jobs
  // tap writes a result into the options that it was given, so tests that overlap cannot share them.
  return {
    test: (title, needs, fn) => parent.test(title, { ...needs, buffered: true }, fn),
    testAlone: (title, needs, fn) => parent.test(title, { ...needs, buffered: false }, fn)
  }
}

module.exports = { sideBySide }
