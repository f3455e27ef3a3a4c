import { finished } from 'node:stream'
import type { AnyReply } from '../../types/core'
import type { OnSendDone } from '../fastify/hooks'
import { beforeDestroy, type RawResponse } from '../fastify/observe'
import { isNodeStream, webStreamOf } from '../support/payload'
import { endAfterHangUp } from './outcome'
import type { RequestState } from './state'

// A response on its way from our `onSend` hook to the socket. Nothing here changes it.

/** A response has reached our `onSend` hook. */
export function passResponse (state: RequestState, reply: AnyReply, payload: unknown, done: OnSendDone): void {
  noteResponse(state, reply, payload)
  if (state.interceptor === undefined) continueOnSend(state, reply.raw, payload, done)
  else state.interceptor.intercept(reply, payload, done)
}

/**
 * Fastify sends nothing, and calls no hook, for a handler that returns nothing after its client has left.
 * Layers, jobs and inline work still get their turn, and then `done` is called.
 */
export function passEmptyResponse (state: RequestState, done: () => void): void {
  noteResponse(state, state.reply!, undefined)
  if (state.interceptor === undefined) done()
  else state.interceptor.interceptEmpty(done)
}

function noteResponse (state: RequestState, reply: AnyReply, payload: unknown): void {
  state.onResponseBegun()
  state.noteStatusAfterError(reply, payload)
  // A hook has answered, so the terminate hooks run in its async context and not in the handler's.
  if (!state.handlers.hasStarted) state.existingRunner?.captureAsyncContextForHooks()
}

/** Lets the payload go on to the remaining `onSend` hooks and the socket. */
export function continueOnSend (state: RequestState, raw: RawResponse, payload: unknown, done: OnSendDone): void {
  if (typeof payload === 'object') watchIfStream(state, payload)
  done(null, payload)
  if (!raw.writableEnded) followSlowWrite(state, raw, payload)
}

function watchIfStream (state: RequestState, payload: unknown): void {
  if (isNodeStream(payload)) {
    state.streams.watch(payload).onError = (error) => state.onStreamFailed(error)
    return
  }

  const webStream = webStreamOf(payload)
  if (!(webStream instanceof ReadableStream)) return
  // Node's types do not know yet that `finished` takes a web stream.
  finished(webStream as unknown as NodeJS.ReadableStream, (error) => {
    if (error) state.onStreamFailed(error)
    else endIfClientHasLeft(state)
  })
}

/** The payload is a stream, or a later hook is still at work and may make a stream of it. */
function followSlowWrite (state: RequestState, raw: RawResponse, payload: unknown): void {
  function onStreamTaken (): void {
    endIfClientHasLeft(state)
    state.onStreamTaken()
  }

  beforeDestroy(raw, () => endIfClientHasLeft(state))
  const isPiped = raw.listenerCount('unpipe') > 0
  const isBeingRead = webStreamOf(payload)?.locked === true
  if (isPiped || isBeingRead) onStreamTaken()
  else raw.once('pipe', onStreamTaken)
}

/** Fastify destroys a stream that has no client, and may turn that into a 500. The request is judged before that. */
function endIfClientHasLeft (state: RequestState): void {
  if (state.hangUp !== undefined) endAfterHangUp(state)
}
