import type { Readable } from 'node:stream'
import { noop } from '../support/async'
import { realMember, setExceptStatus } from './ended-raw'
import type { RawResponse } from './observe'

const writeMethods = ['writeHead', 'flushHeaders', 'write', 'end'] as const

type WriteMethod = typeof writeMethods[number]

function isWriteMethod (key: unknown): key is WriteMethod {
  return writeMethods.includes(key as WriteMethod)
}

/** Past this many buffered calls, `write` asks its caller to wait for `drain`. */
const HIGH_WATER_MARK = 64

interface BufferedCall {
  readonly method: WriteMethod
  readonly args: any[]
  /** How much of the held stream would have gone out before this call. */
  readonly streamOffset: number
}

/** For a call that will never be made. Its caller may be waiting for the callback. */
function runCallback ({ args }: BufferedCall): void {
  const callback = args.at(-1)
  if (typeof callback === 'function') process.nextTick(callback)
}

export interface OpenRawOptions {
  /** The Node stream that is held. There is none if the payload is a web stream. */
  readonly stream: Readable | undefined
  /** The app sets or removes a header on the raw response, and so overrules the reply's own. */
  onHeader (name: string, value: unknown): void
  /** A step writes to the raw response by itself, so the held stream will not be sent. */
  onWriteByStep (): void
}

/**
 * The raw response while a stream is held. On bare Fastify it is open by then, and apps write to it.
 * This buffers those calls, and makes them once the stream has been released.
 */
export class OpenRaw {
  /** What the app gets as `reply.raw`. */
  readonly forApp: RawResponse
  /** What a step gets as `reply.raw`. Nothing has been written to it yet. */
  readonly forSteps: RawResponse

  readonly #raw: RawResponse
  readonly #options: OpenRawOptions
  readonly #calls: BufferedCall[] = []
  #isBuffering = true
  #hasAppEnded = false
  /** Without the hold, Fastify would have piped the stream, which begins to flow a tick later. */
  #wouldBeFlowing = false

  constructor (raw: RawResponse, options: OpenRawOptions) {
    this.#raw = raw
    this.#options = options
    this.forApp = new Proxy(raw, { get: (_raw, key) => this.#memberForApp(key), set: setExceptStatus })
    this.forSteps = new Proxy(raw, { get: (_raw, key) => this.#memberForSteps(key) })
    process.nextTick(() => { this.#wouldBeFlowing = true })

    // The app may still have the real response from before the hold.
    for (const method of writeMethods.filter((name) => name in raw)) {
      const original = raw[method]
      raw[method] = (...args: unknown[]) => this.#isBuffering ? this.#buffer(method, args) : original.apply(raw, args)
    }
  }

  /** Fastify is about to take the stream, and has to reach the real response. */
  stopBuffering (): void {
    this.#isBuffering = false
  }

  /** Makes the buffered calls on `target`. That is the real response, unless a later hold has it by now. */
  replay (target: RawResponse): void {
    let flowed = 0
    try {
      for (const call of this.#calls) {
        flowed = this.#letStreamFlow(flowed, call.streamOffset)
        const isSecondHead = call.method === 'writeHead' && target.headersSent
        // Fastify ends a HEAD or 204 response at once.
        if (target.writableEnded) runCallback(call)
        else if (!isSecondHead) target[call.method](...call.args)
      }
    } catch (error) {
      // The caller is no longer there to catch this.
      target.destroy(error)
    }
    this.#clearBuffer()
  }

  /** The calls belonged to a response that has been replaced. */
  drop (): void {
    this.stopBuffering()
    // The app cannot know of that, and a write after the replacement's end must not end the process.
    this.#raw.on('error', noop)
    this.#calls.forEach(runCallback)
    this.#clearBuffer()
  }

  /** Reading from a piped stream writes to the response at once. Returns the offset that it has reached. */
  #letStreamFlow (from: number, to: number): number {
    const { stream } = this.#options
    let offset = from
    while (offset < to && stream!.readableFlowing === true) {
      const size = stream!.readableObjectMode ? 1 : to - offset
      stream!.read(size)
      offset += size
    }
    return offset
  }

  #clearBuffer (): void {
    const wasFull = this.#calls.length >= HIGH_WATER_MARK
    this.#calls.length = 0
    if (wasFull) process.nextTick(() => this.#raw.emit('drain'))
  }

  #buffer (method: WriteMethod, args: any[]): unknown {
    const setsStatus = method === 'writeHead' && this.#calls.length === 0
    if (setsStatus) this.#raw.statusCode = args[0]
    if (method === 'end') this.#hasAppEnded = true

    const waitingInStream = this.#options.stream?.readableLength ?? 0
    const streamOffset = this.#wouldBeFlowing ? waitingInStream : 0
    this.#calls.push({ method, args, streamOffset })
    return method === 'write' ? this.#calls.length < HIGH_WATER_MARK : this.forApp
  }

  #memberForApp (key: string | symbol): unknown {
    const raw = this.#raw
    if (!this.#isBuffering) return realMember(raw, key)
    if (isWriteMethod(key)) {
      // The app may keep this function beyond the hold.
      return (...args: unknown[]) => this.#isBuffering ? this.#buffer(key, args) : raw[key](...args)
    }

    switch (key) {
      case 'headersSent':
        return this.#calls.length > 0
      case 'writableEnded':
      case 'finished':
        return this.#hasAppEnded
      case 'setHeader':
      case 'removeHeader':
        return (name: string, value: unknown) => {
          this.#options.onHeader(name, value)
          return raw[key](name, value)
        }
      default:
        return realMember(raw, key)
    }
  }

  #memberForSteps (key: string | symbol): unknown {
    if (!isWriteMethod(key)) return realMember(this.#raw, key)
    return (...args: unknown[]) => {
      if (this.#isBuffering) this.#options.onWriteByStep()
      return this.#raw[key](...args)
    }
  }
}
