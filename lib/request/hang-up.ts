import { wasCutShort } from '../fastify/connection'
import { beforeEnd, beforeWriteHead } from '../fastify/observe'
import { describeTask } from '../run/task'
import { nextMicrotask } from '../support/async'
import { NoOutcome } from '../support/errors'
import type { HandlerCall } from './handler-progress'
import { endAfterHangUp, isStatusSettled, judgeResponse } from './outcome'
import { passEmptyResponse } from './response'
import { logNoOutcome, type RequestState } from './state'

// What happens when the client leaves.
//
// `onResponse` is no help then: it does not fire on HTTP/1.1, and fires too early on HTTP/2. The handler may still be
// at work, and the request is judged by the status that it would have sent. We wait for the first of these:
//
// - The app or Fastify writes the response, although nobody receives it.
// - The handler ends, and Fastify sends nothing for it.
// - Fastify takes a stream to send. response.ts notices that.
// - `timeout` is up, or the request's body can no longer be read. The request then counts as failed.

export function onConnectionClosed (state: RequestState): void {
  if (state.raw?.writableEnded === true) state.invokeCallbacks(judgeResponse(state, wasCutShort(state.request)))
  else if (isStatusSettled(state)) endAfterHangUp(state)
  else waitForOutcome(state)
}

function waitForOutcome (state: RequestState): void {
  const { settings: { timeout }, scheduler } = state.route
  const timer = timeout > 0 ? setTimeout(() => stopWaiting(state), timeout).unref() : undefined
  state.hangUp = { timer, requestBeganAt: 0 }

  // The server's own close no longer waits for this request, so ours has to.
  scheduler.awaitOnClose(state)
  stopAwaitingIfIdle(state)

  if (state.isAttached) followReply(state)
  for (const call of state.handlers.asyncCalls) followAsyncHandler(state, call)
  if (state.handlers.hasThrown) failIfHijacked(state, state.handlers.thrown)
}

/** Ends the request when its status is written. Call it as soon as there is both a hang-up and a reply. */
export function followReply (state: RequestState): void {
  const { request, handlers } = state
  state.hangUp!.requestBeganAt = performance.now() - state.reply!.elapsedTime

  // A closed HTTP/2 response ignores `writeHead`, so the status has to be taken from the call.
  beforeWriteHead(state.raw!, (statusCode) => endAfterHangUp(state, statusCode))
  beforeEnd(state.raw!, () => endAfterHangUp(state))

  // A body parser that starts on a destroyed request waits for ever, and the handler never runs.
  request.raw.on('newListener', (event: string) => {
    if (event === 'data' && request.raw.destroyed && !handlers.hasStarted) stopWaiting(state)
  })
}

/** Ends the request when this handler has ended, unless a response or an error handler has followed from that. */
export function followAsyncHandler (state: RequestState, { result, errorAtCall }: HandlerCall): void {
  function isStillUnanswered (): boolean {
    return state.phase === 'open' && state.error === errorAtCall
  }

  function onResolved (): void {
    if (!isStillUnanswered()) return
    if (state.isSent) endAfterHangUp(state)
    else if (!state.handlers.stillMeansToSend(result)) passEmptyResponse(state, () => endAfterHangUp(state))
  }

  function onRejected (error: unknown): void {
    if (isStillUnanswered()) failIfHijacked(state, error)
  }

  // The extra microtask lets Fastify act on the result first.
  result.then(nextMicrotask).then(onResolved, onRejected)
}

/** No error handler answers for a handler that throws after a hijack. Fastify only logs the error. */
export function failIfHijacked (state: RequestState, error: unknown): void {
  if (state.phase === 'open' && state.isSent) state.endAsFailed({ ok: false, statusCode: 500, aborted: true, error })
}

/**
 * A shutdown waits for a request that may still defer something. It need not wait if the request has no work,
 * its handlers have returned and its route has never deferred.
 */
export function stopAwaitingIfIdle (state: RequestState): void {
  const mayBringWork = state.existingRunner !== undefined || state.route.hasDeferred
  const isIdle = state.phase === 'open' && state.handlers.areKnownIdle
  if (isIdle && !mayBringWork) state.route.scheduler.stopAwaitingOnClose(state)
}

function stopWaiting (state: RequestState): void {
  clearTimeout(state.hangUp!.timer)
  if (state.phase === 'ended') return

  // A hijacked reply that nobody has written to is judged by its raw status.
  if (state.isSent && !state.handlers.mayBeAtWork) return endAfterHangUp(state)

  // Inline work has been given its outcome already.
  const runner = state.existingRunner
  if (runner?.hasOutcome === true) return state.route.scheduler.stopAwaitingOnClose(state)

  const error = new NoOutcome()
  if (runner?.isUnfinished === true) {
    const skipped = runner.callbacks.toArray().filter((callback) => !callback.shouldRun(false)).map(describeTask)
    logNoOutcome(state, { err: error, skipped })
  }
  state.failProvisionally({ ok: false, statusCode: state.statusCode ?? 200, aborted: true, error })
}
