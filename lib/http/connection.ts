import type { EventEmitter } from 'node:events'
import type { Http2ServerResponse, Http2Stream } from 'node:http2'
import { Socket } from 'node:net'
import type { AnyReply, AnyRequest } from '../../types/core'

// What HTTP/1.1, HTTP/2 and `inject` say about the connection, in one vocabulary.

const HTTP2_POLL_INTERVAL = 250

const kReply = Symbol('fastify-defer.reply')

type Transport = EventEmitter & { [kReply]?: AnyReply, destroyed?: boolean }

/** Not the HTTP/2 response itself: after a reset, that of a HEAD request stays silent until it is ended. */
function transportOf ({ raw }: AnyReply): Transport {
  return (raw as Http2ServerResponse).stream ?? raw
}

/** Whether the response can no longer be written. This turns true a little before the close event. */
export function isDisconnected (request: AnyRequest): boolean {
  const { raw } = request
  return raw.stream !== undefined ? raw.stream.closed : raw.socket?.destroyed === true
}

/** Whether the connection went before the response was through, asked as the response ends. */
export function wasCutShort (request: AnyRequest): boolean {
  const { raw } = request
  return raw.stream !== undefined ? raw.aborted || raw.stream.rstCode > 0 : isDisconnected(request)
}

/**
 * If a client goes away while a write is under way, Node closes the HTTP/2 stream but waits for
 * that write for ever, and emits nothing. Destroying the stream lets its session close too.
 */
export function pollHttp2Close (stream: Http2Stream, listener: () => void): void {
  if (stream.destroyed) return
  const timer = setInterval(() => {
    if (!stream.closed) return
    listener()
    if (stream.readableEnded) stream.destroy()
  }, HTTP2_POLL_INTERVAL).unref()
  stream.once('close', () => clearInterval(timer))
}

const socketListeners = new WeakMap<Socket, Set<() => void>>()

/** Listens for a socket's close, with one real listener however many requests it carries. Returns the undo. */
export function onSocketClose (socket: Socket, listener: () => void): () => void {
  let listeners = socketListeners.get(socket)
  if (listeners === undefined) {
    socketListeners.set(socket, listeners = new Set())
    socket.once('close', notifySocketListeners)
  }
  listeners.add(listener)
  return () => listeners.delete(listener)
}

function notifySocketListeners (this: Socket): void {
  for (const listener of socketListeners.get(this)!) listener()
}

export interface CloseWatcher {
  /** Has the listener called exactly once for a reply, when its response closes for whatever reason. */
  watch (reply: AnyReply): void
  /** Closing the server does not reach injected requests. This counts the chosen ones as closed, if they have been answered. */
  releaseInjected (chosen: (reply: AnyReply) => boolean): void
}

export function closeWatcher (listener: (reply: AnyReply) => void): CloseWatcher {
  const injected = new Set<AnyReply>()

  // One function for all requests, so that watching allocates no closure.
  function onClose (this: Transport): void {
    const reply = this[kReply]
    if (reply === undefined) return
    this[kReply] = undefined
    if (injected.size > 0) injected.delete(reply)
    listener(reply)
  }

  function watch (reply: AnyReply): void {
    const transport = transportOf(reply)
    if (transport.destroyed === true || isDisconnected(reply.request)) return listener(reply)
    transport[kReply] = reply
    transport.on('close', onClose)
    if (transport !== reply.raw) return

    const { socket } = reply.request.raw
    if (!(socket instanceof Socket)) injected.add(reply)
    if (socket === undefined) {
      // The stand-in socket of @fastify/websocket's `injectWS` ends without closing.
      reply.raw.socket?.once('end', onClose.bind(transport))
    } else if (socket !== null && reply.raw.socket === null) {
      // A pipelined response gets no close event while it waits for its turn on the socket.
      transport.on('close', onSocketClose(socket, onClose.bind(transport)))
    }
  }

  function releaseInjected (chosen: (reply: AnyReply) => boolean): void {
    for (const reply of injected) {
      if (chosen(reply) && (reply.sent || reply.raw.headersSent)) onClose.call(reply.raw)
    }
  }

  return { watch, releaseInjected }
}

/** Whether a watched response has closed. */
export function hasClosed (reply: AnyReply): boolean {
  return transportOf(reply)[kReply] === undefined
}
