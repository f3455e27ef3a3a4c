import type { Readable } from 'node:stream'
import type { AnyReply } from '../../types/core'
import { noop } from '../support/async'
import { memberOf, setExceptStatus } from './ended-raw'

type Raw = AnyReply['raw']

const writes = ['writeHead', 'flushHeaders', 'write', 'end'] as const

type Write = typeof writes[number]

const isWrite = (key: unknown): key is Write => writes.includes(key as Write)

function callBack (args: any[]): void {
  if (typeof args.at(-1) === 'function') process.nextTick(args.at(-1))
}

/** Past this many kept calls, `write` asks its caller to wait for `drain`. */
const HIGH_WATER_MARK = 64

export interface OpenRawOwner {
  /** A Node stream that waits to be piped. */
  readonly source: Partial<Readable>
  /** The app has set this header after the response's own, and so has the last word. */
  onHeader (name: string, value: unknown): void
  /** A step writes to the raw response by itself. */
  onBypassed (): void
}

/**
 * The raw response while a stream is held. On bare Fastify it is open by then, and apps write to it.
 * This keeps those calls, and makes them once the stream has been released.
 */
export class OpenRaw {
  /** What the app gets as `reply.raw`. It may also have the real one from earlier. */
  readonly forApp: Raw
  /** What a step gets, to which nothing has been written yet. */
  readonly forSteps: Raw
  readonly #raw: Raw
  readonly #owner: OpenRawOwner
  /** Each has how much of the source would have gone out before it. */
  readonly #calls: Array<{ method: Write, args: any[], after: number }> = []
  #isKeeping = true
  #hasEnded = false
  #wouldFlow = false

  constructor (raw: Raw, owner: OpenRawOwner) {
    this.#raw = raw
    this.#owner = owner
    process.nextTick(() => { this.#wouldFlow = true })
    for (const method of writes.filter((name) => name in raw)) {
      const original = raw[method]
      raw[method] = (...args: unknown[]) => this.#isKeeping ? this.#keep(method, args) : original.apply(raw, args)
    }
    this.forApp = new Proxy(raw, { get: (_, key) => this.#memberForApp(key), set: setExceptStatus })
    const bypassing = (method: Write) => (...args: unknown[]) => {
      if (this.#isKeeping) owner.onBypassed()
      return raw[method](...args)
    }
    this.forSteps = new Proxy(raw, { get: (_, key) => isWrite(key) ? bypassing(key) : memberOf(raw, key) })
  }

  /** Fastify is about to take the stream, and has to reach the real response. */
  stop (): void {
    this.#isKeeping = false
  }

  /** Makes the calls on `target`, which is the real response unless a later hold has it by now. */
  replay (target: Raw): void {
    const { source } = this.#owner
    let moved = 0
    try {
      for (const { method, args, after } of this.#calls) {
        // A stream that is piped gives what is read from it to the response at once.
        for (; moved < after && source.readableFlowing === true; moved += source.readableObjectMode === true ? 1 : after - moved) source.read!(after - moved)
        // Fastify ends a HEAD or 204 response at once.
        if (target.writableEnded) callBack(args)
        else if (method !== 'writeHead' || !target.headersSent) target[method](...args)
      }
    } catch (error) {
      target.destroy(error) // the caller is long gone
    }
    this.#wakeWriters()
  }

  /** The calls belonged to a response that has been replaced. */
  drop (): void {
    this.stop()
    // The app cannot know, and a write after the replacement's end must not end the process.
    this.#raw.on('error', noop)
    for (const { args } of this.#calls) callBack(args)
    this.#wakeWriters()
  }

  #wakeWriters (): void {
    if (this.#calls.splice(0).length >= HIGH_WATER_MARK) process.nextTick(() => this.#raw.emit('drain'))
  }

  #keep (method: Write, args: any[]): unknown {
    if (method === 'writeHead' && this.#calls.length === 0) this.#raw.statusCode = args[0]
    this.#hasEnded ||= method === 'end'
    const { readableLength = 0 } = this.#owner.source
    this.#calls.push({ method, args, after: this.#wouldFlow ? readableLength : 0 })
    return method === 'write' ? this.#calls.length < HIGH_WATER_MARK : this.forApp
  }

  #memberForApp (key: string | symbol): unknown {
    const raw = this.#raw
    if (!this.#isKeeping) return memberOf(raw, key)
    if (isWrite(key)) return (...args: unknown[]) => this.#isKeeping ? this.#keep(key, args) : raw[key](...args)
    if (key === 'headersSent') return this.#calls.length > 0
    if (key === 'writableEnded' || key === 'finished') return this.#hasEnded
    if (key !== 'setHeader' && key !== 'removeHeader') return memberOf(raw, key)
    return (name: string, value: unknown) => {
      this.#owner.onHeader(name, value)
      return raw[key](name, value)
    }
  }
}
