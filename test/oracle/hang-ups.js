'use strict'

// node test/oracle/hang-ups.js <seed> <count>
// Like compare.js, but each app's client leaves at the app's first wait.
// The same code has to run as on bare Fastify, and the outcome has to be what bare Fastify would have sent.

const { setTimeout } = require('node:timers/promises')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const { latch, turns } = require('../helpers/app')
const { transports } = require('../helpers/client')
const { needs } = require('../helpers/fastify')
const { buildProgram, drawPrograms } = require('./programs')

/** Longer than any script with all its waits. */
const QUIET_TURNS = 40
const CLOSE_LIMIT = 2_000

const ACTIONS = [
  'wait', 'wait', 'wait', 'code', 'send', 'redirect', 'callNotFound', 'hijack', 'hijackOnly', 'hijackOnly',
  'stopIfSent', 'return', 'returnReply', 'returnSend', 'throw', 'throw'
]

/** With a timer or a signal, bare Fastify mistakes a cancel for a timeout. So its reference is the app without. */
const modes = {
  'HTTP/1.1': { transport: 'HTTP/1.1' },
  'HTTP/2': { transport: 'HTTP/2' },
  'HTTP/2 with request.signal': { transport: 'HTTP/2', readsSignal: true },
  'HTTP/2 with handlerTimeout': { transport: 'HTTP/2', routeOptions: { handlerTimeout: 600_000 } }
}

/** What one program did. */
class Watch {
  trace = []
  /** The outcome that the plugin gave the request. */
  outcome
  /** The first status that the app wrote, or tried to. */
  writtenStatus
  crashed = false
  isWaiting = false
  waiting = latch()
  left = latch()

  note (text) {
    this.trace.push(text)
  }

  enter (who) {
    this.note(`${who} starts`)
    return (what) => this.note(`${who} ${what}`)
  }

  async wait (count) {
    this.isWaiting = true
    this.waiting.open()
    await this.left
    await turns(count)
  }
}

/** The watch of the program that is running. */
let current
// This silences the reports about the apps that never answer.
console.error = () => {}
process.on('uncaughtException', (error) => { current.crashed = error.code ?? error.message })

function withPlugin ({ readsSignal, routeOptions }) {
  return {
    routeOptions,
    before (scope) {
      if (!readsSignal) return
      scope.addHook('onRequest', (request, _reply, done) => {
        request.signal?.throwIfAborted()
        done()
      })
    },
    async install (scope, watch) {
      await scope.register(deferPlugin, { terminate: (_request, _reply, { outcome }) => { watch.outcome = outcome } })
    }
  }
}

const bare = { install () {} }

function noteWrittenStatus (_request, raw) {
  const watch = current
  const { writeHead } = raw.on('error', () => {})
  raw.writeHead = function (statusCode, ...rest) {
    watch.writtenStatus ??= statusCode
    return writeHead.call(this, statusCode, ...rest)
  }
}

async function runAll (programs, transport, mode) {
  const { start, server } = transports[transport]
  // Fastify 5.0.0 writes its logger into the options that it is given.
  const app = Fastify({ ...server })
  const watches = programs.map(() => new Watch())
  for (const [at, program] of programs.entries()) {
    app.register((scope) => buildProgram(scope, program, mode, watches[at]), { prefix: `/${at}` })
  }
  app.server.prependListener('request', noteWrittenStatus)

  for (const [at, program] of programs.entries()) {
    current = watches[at]
    const client = await start(app, `/${at}/app`, program.method)
    await Promise.race([current.waiting, turns(QUIET_TURNS)])
    // Node emits nothing for an HTTP/2 stream that is cancelled during a write.
    await Promise.race([client.hangUp(), setTimeout(CLOSE_LIMIT)])
    await turns(2)
    current.left.open()
    await turns(QUIET_TURNS)
  }
  return watches
}

/** Whether the handler's first act on the reply was a hijack, and its last a throw, with nothing written. */
function threwAfterHijack ({ handler }, { trace, writtenStatus }) {
  // After a wait, the throw of a synchronous script only ends that script.
  if (!handler.async && trace.includes('handler wait')) return false
  const steps = trace.filter((step) => /^(handler|on|pre)\w* (?!starts|wait|code|end)/.test(step))
  return writtenStatus === undefined && steps.join() === 'handler hijackOnly,handler throw'
}

/** A hijack races with a response that is still in the hooks, and a timer or a signal changes who wins. */
function hijacksAfterAnswering ({ trace }) {
  const answer = trace.findIndex((step) => / (send|redirect|callNotFound|return|returnSend|throw)$/.test(step))
  return answer !== -1 && trace.slice(answer).some((step) => step.includes('hijack'))
}

const hangUpEndsReplyWait = Fastify().version.localeCompare('5.12.9', 'en', { numeric: true }) < 0

/**
 * Before 5.12.9, a hang-up ends `return reply`, and for a POST Fastify then sends an empty response of its own.
 * The plugin waits for the app's real answer instead, as test/hang-ups/late-starts.test.js shows.
 */
function getsEmptyResponse ({ method }, { trace }) {
  return hangUpEndsReplyWait && method === 'POST' && trace.some((step) => / (returnReply|returnSend)$/.test(step))
}

function faultOf (program, expected, seen) {
  if (seen.crashed) return 'crashed'
  const withoutResponseHooks = ({ trace }) => trace.filter((step) => !step.startsWith('onResponse')).sort().join()
  if (withoutResponseHooks(seen) !== withoutResponseHooks(expected)) return 'ran other code'
  if (threwAfterHijack(program, expected) && seen.outcome?.ok !== false) return 'missed the throw'
  if (expected.writtenStatus === undefined) return
  if (seen.outcome === undefined) return 'has no outcome'
  // Fastify destroys a stream that has no client, and renders that as a 500. We judge it before that.
  const maySendStream = JSON.stringify(program).includes('stream')
  const isFailure = expected.writtenStatus >= 400 && !(expected.writtenStatus === 500 && maySendStream)
  if (seen.outcome.ok && isFailure) return 'misjudged'
}

async function compare (seed, count) {
  const programs = drawPrograms(seed, count, ACTIONS)
  const report = {}
  const references = {}
  for (const [name, mode] of Object.entries(modes)) {
    if (mode.routeOptions !== undefined && needs.handlerTimeout.skip) continue
    references[mode.transport] ??= await runAll(programs, mode.transport, bare)
    const reference = references[mode.transport]
    const results = await runAll(programs, mode.transport, withPlugin(mode))

    const faults = []
    report[name] = { compared: 0, hungUp: 0, hijacked: 0, faults }
    for (const [at, program] of programs.entries()) {
      if (reference[at].crashed || hijacksAfterAnswering(reference[at])) continue
      if (getsEmptyResponse(program, reference[at])) continue
      report[name].compared++
      if (reference[at].isWaiting) report[name].hungUp++
      if (reference[at].isWaiting && reference[at].trace.includes('handler hijackOnly')) report[name].hijacked++
      const fault = faultOf(program, reference[at], results[at])
      if (fault !== undefined) faults.push({ fault, program, expected: reference[at], seen: results[at] })
    }
  }
  return report
}

const [seed, count] = process.argv.slice(2).map(Number)
compare(seed, count).then(
  // Many of the apps never answer, and closing would wait for them.
  (report) => process.stdout.write(JSON.stringify(report), () => process.exit(0)),
  (error) => process.stderr.write(error.stack, () => process.exit(1))
)
