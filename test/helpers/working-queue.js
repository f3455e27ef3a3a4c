'use strict'

const { randomUUID } = require('node:crypto')
const { setTimeout: sleep } = require('node:timers/promises')
const { askUntil, journal, shop, startWorker } = require('./queue')

/** Like `askUntil`, but with longer pauses, which leave the machine to the tests that run beside it. */
function eventually (ask) {
  return askUntil(async () => {
    const answer = await ask()
    if (!answer) await sleep(20)
    return answer
  })
}

/** Resolves once a worker has logged an error whose message matches. */
function errorLogged (logs, pattern) {
  return logs.until((entries) => entries.some(({ err }) => pattern.test(err?.message)))
}

/** The messages of the errors that a worker has logged. */
function errorsIn (logs) {
  return logs.entries.filter(({ level }) => level === 'error').map(({ err }) => err.message)
}

let queues = 0

/**
 * An app and a healthy worker on a queue of their own. `ran` gets the payload of each run of the job `work`.
 * `dispatch` tries until the job is stored, as the app may not have reconnected yet.
 * `enqueueTimeout` goes to the app, and the other options go to the worker.
 */
async function workingQueue (t, connection, { work, enqueueTimeout = 20_000, ...workerOptions } = {}) {
  const queueName = `working-${queues++}`
  const ran = journal()
  const jobs = {
    work (payload) {
      ran.add(payload)
      return work?.(payload)
    }
  }
  const app = await shop(t, connection, { queueName, enqueueTimeout })
  const { worker, logs, reports } = await startWorker(t, { jobs, connection, queueName, ...workerOptions })
  await eventually(() => worker.isHealthy)

  function dispatch (payload, options) {
    // A try that fails may have stored the job after all. With an id, the next one then adds no second job.
    const id = randomUUID()
    return eventually(() => app.dispatch('work', payload, { id, ...options }).catch(() => false))
  }
  return { app, worker, logs, reports, ran, dispatch, queueName }
}

module.exports = { eventually, errorLogged, errorsIn, workingQueue }
