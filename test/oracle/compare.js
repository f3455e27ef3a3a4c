'use strict'

// node test/oracle/compare.js <seed> <count> [mode ...]
// Runs random apps on bare Fastify and with the plugin, on real sockets, and prints how they differ.
// It is a process of its own because some of these apps crash bare Fastify. Those are left out.

const http = require('node:http')
const { setTimeout: sleep } = require('node:timers/promises')
const { isDeepStrictEqual } = require('node:util')
const Fastify = require('fastify')
const { latch, turns } = require('../helpers/app')
const { listen } = require('../helpers/client')
const { modes } = require('./modes')
const { buildProgram, drawPrograms, reachingGuards } = require('./programs')

const PROGRAMS_PER_APP = 50
/** Longer than any script with all its waits. */
const QUIET_TURNS = 40
const ANSWER_LIMIT = 5_000

/** What one program did. */
class Watch {
  trace = []
  losses = []
  crashed = false
  /** Its code went on while a response had passed the plugin but was not sent. Bare Fastify leaves that to chance. */
  raced = false
  /**
   * Fastify could not write a response. If the response is held, `send` has returned by then, as it has under any
   * async `onSend` hook.
   */
  sendThrew = false
  responses = 0
  arrived = latch()
  onLoss = (error) => this.losses.push(error.code)
  onOutcome = (outcome) => { this.outcome = outcome }

  wait = turns

  note (text) {
    this.trace.push(text)
  }

  enter (who, reply) {
    const responsesBefore = who.endsWith('Handler') ? this.responses : 0
    let hasWaited = false
    const step = (what) => {
      this.raced ||= this.responses > responsesBefore && !reply.sent
      // This swaps the `onResponse` hooks, unless the response has left by then.
      this.raced ||= hasWaited && what === 'callNotFound' && reply.sent
      hasWaited ||= what === 'wait'
      this.note(`${who} ${what}`)
    }
    step('starts')
    return step
  }
}

const bare = { install () {} }

/** Bare Fastify with hooks in the plugin's place, which only find the programs that race. */
const hooked = {
  install (scope, watch) {
    let failures = 0
    scope.addHook('onError', (_request, _reply, error, done) => {
      // A response that fails on its way out is rightly followed by another.
      if (watch.responses > 0 && !/handler|onRequest|preValidation/i.test(error.message)) failures++
      done()
    })
    scope.addHook('onSend', (_request, _reply, _payload, done) => {
      // Once the program has raced, its responses need no more counting.
      if (!watch.raced) {
        watch.raced = watch.responses > failures
        watch.responses++
      }
      done()
    })
  }
}

/**
 * Bare Fastify with a program's guards as hooks. A guard that has replied stops there, as Fastify's manual asks of
 * every hook, and as `fromHook` makes it. Otherwise a slow reply hook would let the handler run behind a refusal.
 */
function guarded (name) {
  function stopping (guard) {
    return function (request, reply, done) {
      // `callNotFound` runs `preHandler` hooks again, and middleware runs once.
      request.guardedAs404 ??= request.is404
      if (request.is404 !== request.guardedAs404) return done()
      const before = request.answers
      function goOn () {
        if (request.answers === before) done()
      }
      guard(request, reply, goOn)?.then(goOn, done)
    }
  }
  return {
    before (scope) {
      scope.addHook('onRequest', (request, reply, done) => {
        request.answers = 0
        for (const method of ['send', 'callNotFound']) {
          const original = reply[method]
          reply[method] = function (payload) {
            request.answers++
            return original.call(this, payload)
          }
        }
        done()
      })
    },
    install: (scope, _watch, guards) => guards.forEach((guard) => scope.addHook(name, stopping(guard)))
  }
}

/** The watch of the program that is running. */
let current
// This silences the reports about the apps that never answer.
console.error = () => {}
process.on('uncaughtException', (error) => { current.crashed = error.code ?? error.message })

function ask (url, method) {
  const bodyHeaders = method === 'POST' ? { 'content-type': 'application/json' } : {}
  const request = http.request(url, { method, agent: false, headers: bodyHeaders })
  const answer = new Promise((resolve) => {
    request.on('error', () => resolve('reset')).on('response', (response) => {
      const { date, ...headers } = response.headers
      let body = ''
      response.on('data', (chunk) => { body += chunk }).on('error', () => {})
      response.on('close', () => resolve({ status: response.statusCode, headers, body, complete: response.complete }))
    })
  })
  request.end(method === 'POST' ? '{}' : undefined)
  return { answer, hangUp: () => request.destroy() }
}

async function observe (url, { method }, watch, isAnswered) {
  current = watch
  const client = ask(url, method)
  const raw = await watch.arrived
  await turns(QUIET_TURNS)
  const expectsAnswer = isAnswered || raw.writableEnded || raw.destroyed
  const patience = expectsAnswer ? sleep(ANSWER_LIMIT, undefined, { ref: false }) : turns(QUIET_TURNS)
  const answer = await Promise.race([client.answer, patience.then(() => 'none')])
  await turns(QUIET_TURNS)
  const seen = { answer, trace: watch.trace.toSorted(), crashed: watch.crashed }
  const { raced, sendThrew, outcome, losses } = watch
  const result = { seen, raced, sendThrew, outcome, losses: [...losses] }
  client.hangUp()
  await turns(QUIET_TURNS)
  return result
}

async function runAll (programs, mode, { isAnswered = () => false, isComparable = () => true } = {}) {
  const app = Fastify({ forceCloseConnections: true })
  const watches = programs.map(() => new Watch())
  for (const [at, program] of programs.entries()) {
    app.register((scope) => buildProgram(scope, program, mode, watches[at]), { prefix: `/${at}` })
  }
  app.server.prependListener('request', (_request, raw) => {
    raw.on('error', () => {})
    current.arrived.open(raw)
  })

  const url = await listen(app)
  const results = []
  for (const [at, program] of programs.entries()) {
    // An app that crashes would do so only once its job is stored, and the next app would get the blame.
    if (isComparable(at)) results[at] = await observe(`${url}/${at}/app`, program, watches[at], isAnswered(at))
  }
  return results
}

function faultOf (expected, { seen, outcome, losses }) {
  if (!isDeepStrictEqual(seen, expected)) return 'answers differently'
  if (losses.length > 0) return 'lost work'
  if (outcome === undefined || !seen.answer.complete) return

  const hasOtherStatus = outcome.statusCode !== seen.answer.status
  const missedFailure = outcome.ok && seen.answer.status >= 400
  if (hasOtherStatus || missedFailure) return 'misjudged'
}

async function compare (seed, count, names) {
  const report = Object.fromEntries(names.map((name) => [name, { compared: 0, faults: [] }]))
  const all = drawPrograms(seed, count)
  for (let from = 0; from < count; from += PROGRAMS_PER_APP) {
    const programs = all.slice(from, from + PROGRAMS_PER_APP)
    const withHooks = await runAll(programs, hooked)
    const withoutHooks = await runAll(programs, bare)

    for (const name of names) {
      const { guardsAt, holds } = modes[name]
      const apps = guardsAt === undefined ? programs : programs.map(reachingGuards)
      const reference = guardsAt === undefined ? withoutHooks : await runAll(apps, guarded(guardsAt))
      const expected = reference.map((result, at) => holds && result.sendThrew ? withHooks[at] : result)
      const isComparable = (at) => !expected[at].seen.crashed && !(holds && withHooks[at].raced)
      const isAnswered = (at) => expected[at].seen.answer !== 'none'

      const results = await runAll(apps, modes[name], { isAnswered, isComparable })
      for (const [at, result] of results.entries()) {
        if (!isComparable(at)) continue
        report[name].compared++
        const fault = faultOf(expected[at].seen, result)
        if (fault === undefined) continue
        report[name].faults.push({ fault, program: apps[at], expected: expected[at].seen, ...result })
      }
    }
  }
  return report
}

const [seed, count, ...names] = process.argv.slice(2)
compare(Number(seed), Number(count), names.length > 0 ? names : Object.keys(modes)).then(
  // Many of the apps never answer, and closing would wait for them.
  (report) => process.stdout.write(JSON.stringify(report), () => process.exit(0)),
  (error) => process.stderr.write(error.stack, () => process.exit(1))
)
