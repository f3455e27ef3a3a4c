'use strict'

// The delays and the numbers of jobs that a dispatch accepts, which are the same on every store.

const tap = require('tap')
const { everyStore, notingApp } = require('../helpers/stores')

for (const [store, options, start] of everyStore(tap)) {
  tap.test(`${store}: a job whose delay is negative is due at once`, options, async (t) => {
    const { app, noted } = await notingApp(t, start)
    const remindAt = Date.now() - 60_000
    app.get('/', async (request) => {
      request.dispatch('note', 'a minute late', { delay: remindAt - Date.now() })
      request.dispatch('note', 'just late', { delay: -0.5 })
      return 'ok'
    })

    const response = await app.inject('/')

    t.equal(response.statusCode, 200)
    t.strictSame(await noted(), ['a minute late', 'just late'])
  })
}
