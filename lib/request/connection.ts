import type { EventEmitter } from 'node:events'
import type { Http2Stream } from 'node:http2'
import { Duplex } from 'node:stream'
import type { AnyRequest } from '../../types/core'
import { allowOneMoreListener, rememberAddress } from '../fastify/connection'

const HTTP2_POLL_INTERVAL = 250

const kConnection = Symbol('fastify-defer.connection')

/** What a request travels on: its socket, its HTTP/2 stream or, if it was injected, its response. */
export type Transport = EventEmitter & { [kConnection]?: Connection }

/** An injected request has none, so closing the server does not reach it. */
export function transportOf ({ raw }: AnyRequest): Transport | undefined {
  if (raw.stream !== undefined) return raw.stream
  const { socket } = raw
  const isKnown = socket?.[kConnection] !== undefined
  return isKnown || socket instanceof Duplex ? socket : undefined
}

/**
 * The open requests of one transport. They share one listener for its close.
 * That also reaches pipelined requests, whose own responses get no close event.
 */
export class Connection {
  readonly transport: Transport
  readonly #http2Stream: Http2Stream | undefined
  readonly #onClose: (request: AnyRequest) => void
  readonly #openRequests: AnyRequest[] = []
  #pollTimer: NodeJS.Timeout | undefined

  private constructor (transport: Transport, firstRequest: AnyRequest, onClose: (request: AnyRequest) => void) {
    this.transport = transport
    this.#http2Stream = firstRequest.raw.stream
    this.#onClose = onClose
    allowOneMoreListener(transport)
    rememberAddress(firstRequest)
    transport.once('close', () => {
      clearInterval(this.#pollTimer)
      this.#closeRequests()
    })
  }

  /** Has `onClose` called with the request if the transport closes before the request is removed. */
  static watch (transport: Transport, request: AnyRequest, onClose: (request: AnyRequest) => void): Connection {
    transport[kConnection] ??= new Connection(transport, request, onClose)
    const connection = transport[kConnection]
    connection.#openRequests.push(request)
    return connection
  }

  remove (request: AnyRequest): void {
    const open = this.#openRequests
    // Unless requests are pipelined, it is the only one.
    if (open[open.length - 1] === request) open.pop()
    else if (open.includes(request)) open.splice(open.indexOf(request), 1)
  }

  /**
   * If an HTTP/2 client leaves during a write, Node closes the stream but waits for that write for ever, and emits
   * nothing. Only polling finds that, so it is done for the requests that need their outcome.
   */
  pollForClose (): void {
    const stream = this.#http2Stream
    if (stream === undefined) return
    this.#pollTimer ??= setInterval(() => {
      if (!stream.closed) return
      this.#closeRequests()
      // This lets the stream's session close too.
      if (stream.readableEnded) stream.destroy()
    }, HTTP2_POLL_INTERVAL).unref()
  }

  #closeRequests (): void {
    for (const request of this.#openRequests.splice(0)) this.#onClose(request)
  }
}
