'use strict'

require('../helpers/folder').runFolder(__dirname)
